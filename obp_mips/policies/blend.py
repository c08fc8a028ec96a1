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
    """The sum of some policies, `parts`, with weights `shares` of shape `(parts, rounds)`."""

    def __init__(
        self, name: str, action: np.ndarray, parts: Sequence[PolicyRows], shares: np.ndarray
    ) -> None:
        super().__init__(name, action, parts[0].n_actions)
        self.parts, self.shares = parts, shares
        self.is_computed = any(part.is_computed for part in parts)

    def _sum(self, by_part: Sequence[np.ndarray], rows: slice = slice(None)) -> np.ndarray:
        return np.einsum("ji,ji...->i...", self.shares[:, rows], by_part)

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
        parts = [part.take(rows, action) for part in self.parts]
        return type(self)(self.name, action, parts, self.shares[:, rows])

    def scaled(self, values: Values) -> PolicyRows:
        parts = [part.scaled(values) for part in self.parts]
        return Blend(self.name, self.action, parts, self.shares)

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        return self._sum([part.probabilities(actions) for part in self.parts])

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        drawn = np.zeros(uniforms.shape, np.int32)
        before = np.zeros((len(self), 1))  # The shares of the earlier parts.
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
        pairs = zip(self.shares, listings, strict=True)
        first, *others = (sparse.diags(share) @ listing for share, listing in pairs)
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
            weights = {slot: weight for slot, weight in examination.items() if slot <= last}
            total = sum(weights.values())
            shares = {slot: weight / total for slot, weight in weights.items()}
            policies[last] = policy.pooled(shares)
        return cls(policies, policy.n_actions)

    def at(self, log: Log, name: str) -> PolicyRows:
        last_slots = list(self.policies)
        place = np.maximum(np.searchsorted(last_slots, np.asarray(log.last_slot), "right") - 1, 0)
        used = np.unique(place)
        parts = [self.policies[last_slots[k]].at(log, name) for k in used]
        blend = Blend(name, log.action, parts, (used[:, None] == place).astype(float))
        blend.ranking = parts[0].ranking
        return blend
