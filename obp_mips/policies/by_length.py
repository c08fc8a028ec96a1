"""Pooled slots, where lists differ in length: each round mixes the slots that its own list has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..log import Log
from .base import Policy, PolicyRows
from .blend import Blend


@dataclass(frozen=True)
class ByLength(Policy):
    """`policies` has a mixture for each last slot. A longer list takes the last of them."""

    policies: Mapping[int, Policy]
    n_actions: int

    @classmethod
    def of(cls, policy: Policy, examination: Mapping[int, float]) -> ByLength:
        policies = {}
        for last in examination:
            own = {slot: b for slot, b in examination.items() if slot <= last}
            policies[last] = policy.pooled({slot: b / sum(own.values()) for slot, b in own.items()})
        return cls(policies, policy.n_actions)

    def at(self, log: Log, name: str) -> PolicyRows:
        lasts = list(self.policies)
        place = np.maximum(np.searchsorted(lasts, np.asarray(log.last_slot), "right") - 1, 0)
        parts = [self.policies[lasts[k]].at(log, name) for k in np.unique(place)]
        blend = Blend(name, log.action, parts, 1.0 * (np.unique(place)[:, None] == place))
        blend.ranking = parts[0].ranking
        return blend
