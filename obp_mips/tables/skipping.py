"""A policy that passes over each round's history. What it shows is worked out batch by batch."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics.categories import combine, representatives
from ..policies import Mixture, PolicyRows
from ..policies.lists import shares
from ..policies.mixture import Listed
from ..policies.skipping import Skipped
from .history import History
from .policy import TablePolicy


@dataclass(frozen=True, kw_only=True)
class SkippingPolicy(TablePolicy):
    """The items are passed over first. The rule and the exploration apply to those that are left.

    Attributes
    ----------
    top_k
        How many of the best are shown among, or None for the whole list.
    mixing
        Of a pooled policy: each row's shares of the original's rows.
    """

    history: History = field()
    top_k: int | None
    mixing: sparse.csr_matrix | None = None

    @classmethod
    def of(cls, policy: TablePolicy, history: History, top_k: int | None) -> SkippingPolicy:
        own = {each.name: getattr(policy, each.name) for each in fields(policy)}
        own["notes"] = (*policy.notes, f"{policy.name} passes over {history.note}")
        own["history"] = history
        return cls(**own, top_k=top_k)

    @cached_property
    def has_zeros(self) -> bool:
        return True

    def _mixed(self, mixing: sparse.csr_matrix) -> SkippingPolicy:
        return replace(self, mixing=mixing)

    def runs_out(self, row: np.ndarray, past: np.ndarray) -> np.ndarray:
        skipped = self.history.skipped(past)
        if self.favoured is None or self.epsilon == 1:
            return skipped.counts == self.n_actions
        if self.probs is None and self.towers is not None:
            return skipped.counts >= self.towers.n_known[row]
        least = self.top_k or 1
        return np.diff(self._left(row, skipped, least)[1]) < least

    def rows(self, row: np.ndarray, action: np.ndarray, past: np.ndarray | None) -> PolicyRows:
        assert past is not None
        if self.probs is None:
            return self._softmax(row, action, self.history.skipped(past))
        state, n_states = combine([row, past]) if len(row) else (row, 0)
        first = representatives(state, n_states)
        skipped = self.history.skipped(past[first])
        probs = (1 - self.epsilon) * self._shown(row[first], skipped)
        shared, factor = None, None
        if self.epsilon:
            # A skipped item is listed with minus its share of the exploration.
            shared, floor = (
                np.ones((1, self.n_actions)),
                self.epsilon / (self.n_actions - skipped.counts),
            )
            owner, item = skipped.pairs()
            probs = probs - sparse.csr_matrix((floor[owner], (owner, item)), probs.shape)
            factor = floor[state]
        listed = Listed(probs.indptr[state], probs.indptr[state + 1], probs.indices, probs.data)
        return Mixture(self.name, action, self.n_actions, shared, None, listed, factor)

    def _left(self, row: np.ndarray, skipped: Skipped, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The entries that each row shows among, and where each row's begin."""
        assert self.favoured is not None
        lists, (key, slot) = self.favoured, np.divmod(row, self.n_slots)
        entries, items = lists.ordered
        places, starts = skipped.passing(
            items, lists.starts[key], lists.starts[key + 1], slot, most
        )
        return entries[places], starts

    def _shown(self, row: np.ndarray, skipped: Skipped) -> sparse.csr_matrix:
        """Each row's probabilities, without exploration."""
        if self.mixing is None:
            return self._in_slot(row, skipped)
        parts = self.mixing[row]
        owner = np.repeat(np.arange(len(row)), np.diff(parts.indptr))
        by_owner = (parts.data, np.arange(len(owner)), parts.indptr)
        each = self._in_slot(parts.indices, skipped.take(owner))
        return sparse.csr_matrix(by_owner, (len(row), len(owner))) @ each

    def _in_slot(self, row: np.ndarray, skipped: Skipped) -> sparse.csr_matrix:
        if (lists := self.favoured) is None:
            return sparse.csr_matrix((len(row), self.n_actions))
        entries, starts = self._left(row, skipped, self.top_k or lists.longest)
        # A table of probabilities has their logarithms as its scores.
        probs = shares(lists, entries, starts, 1 if self.lists is None else self.temperature)
        return sparse.csr_matrix((probs, lists.items[entries], starts), (len(row), self.n_actions))
