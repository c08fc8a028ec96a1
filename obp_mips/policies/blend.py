"""A weighted sum of policies, whatever their forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..log import Log
from .base import Policy, PolicyRows, Values


class Blend(PolicyRows):
    """The sum of some `parts`, each times its row of `shares`."""

    def __init__(
        self, name: str, action: np.ndarray, parts: Sequence[PolicyRows], shares: np.ndarray
    ) -> None:
        super().__init__(name, action, parts[0].n_actions)
        self.parts, self.shares = parts, shares
        self.is_computed = any(part.is_computed for part in parts)

    def _sum(self, each: Sequence[np.ndarray], rows: slice = slice(None)) -> np.ndarray:
        return np.einsum("ji,ji...->i...", self.shares[:, rows], each)

    @property
    def needs_scan(self) -> bool:
        return False

    @cached_property
    def logged(self) -> np.ndarray:
        return self._sum([part.logged for part in self.parts])

    @cached_property
    def mass(self) -> np.ndarray:
        return self.spread(np.ones((len(self), 1)))[:, 0]

    @cached_property
    def has_zeros(self) -> bool:
        pairs = zip(self.parts, self.shares, strict=True)
        return all(part.has_zeros or not share.all() for part, share in pairs)

    def block(self, rows: slice) -> np.ndarray:
        return self._sum([part.block(rows) for part in self.parts], rows)

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> Blend:
        return type(self)(
            self.name,
            action,
            [part.take(rows, action) for part in self.parts],
            self.shares[:, rows],
        )

    def scaled(self, values: Values) -> PolicyRows:
        return Blend(
            self.name, self.action, [part.scaled(values) for part in self.parts], self.shares
        )

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        return self._sum([part.probabilities(actions) for part in self.parts])

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        drawn, before = np.zeros(uniforms.shape, np.int32), np.zeros((len(self), 1))
        for part, share in zip(self.parts, self.shares[..., None], strict=True):
            within = np.clip((uniforms - before) / np.where(share > 0, share, 1), 0, 1 - 1e-12)
            drawn = np.where((uniforms >= before) & (share > 0), part.sample(within), drawn)
            before = before + share
        return drawn

    def spread(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, self.shares, strict=True)
        return np.sum([part.spread(share[:, None] * values) for part, share in pairs], axis=0)

    def listing(self) -> sparse.csr_matrix | None:
        listings = [part.listing() for part in self.parts]
        if any(listing is None for listing in listings):
            return None
        first, *others = (
            sparse.diags(share) @ listing
            for share, listing in zip(self.shares, listings, strict=True)
        )
        return sum(others, first).tocsr()


@dataclass(frozen=True)
class ByLength(Policy):
    """Pooled slots, where lists differ in length: a round mixes the slots that its own list has.

    `policies` has a mixture for each last slot. A longer list takes the last of them.
    """

    policies: Mapping[int, Policy]
    n_actions: int

    @classmethod
    def of(cls, policy: Policy, examination: Mapping[int, float]) -> ByLength:
        policies = {}
        for last in examination:
            total = sum(weight for slot, weight in examination.items() if slot <= last)
            shares = {slot: weight / total for slot, weight in examination.items() if slot <= last}
            policies[last] = policy.pooled(shares)
        return cls(policies, policy.n_actions)

    def at(self, log: Log, name: str) -> PolicyRows:
        lasts = list(self.policies)
        place = np.maximum(np.searchsorted(lasts, np.asarray(log.last_slot), "right") - 1, 0)
        parts = [self.policies[lasts[k]].at(log, name) for k in np.unique(place)]
        blend = Blend(name, log.action, parts, 1.0 * (np.unique(place)[:, None] == place))
        blend.ranking = parts[0].ranking
        return blend
