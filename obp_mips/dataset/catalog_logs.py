"""Policies over a large catalogue for a finite population of users, with exact values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..numerics.categories import combine, group, representatives
from ..numerics.threads import slices

BLOCK_ELEMENTS = 2**22


@dataclass(frozen=True)
class Population:
    """Expected rewards by user and item, held as `terms[user, category, dimension]`."""

    terms: np.ndarray
    features: np.ndarray

    def reward(self, user: np.ndarray, item: np.ndarray) -> np.ndarray:
        parts = (self.terms[user, code[item], k] for k, code in enumerate(self.features.T))
        return reduce(np.add, parts)

    def shared_value(self, probs: np.ndarray) -> float:
        """The value of showing every user the same distribution over items."""
        mean = self.terms.mean(axis=0)
        return float(sum(probs @ mean[code, k] for k, code in enumerate(self.features.T)))

    def favourites(self, top_k: int, rng: np.random.Generator) -> np.ndarray:
        """Return `(users, top_k)` items: one from each of a user's best combinations of features.

        With fewer combinations than `top_k`, each item counts as a combination.
        """
        cell, n_cells = combine(list(self.features.T))
        if n_cells < top_k:
            cell, n_cells = np.arange(len(cell)), len(cell)
        items = representatives(cell, n_cells)
        users = np.arange(len(self.terms))[:, None]
        best = np.empty((len(users), top_k), int)
        for rows in slices(len(users), BLOCK_ELEMENTS // n_cells):
            scores = self.reward(users[rows], items)
            best[rows] = np.argpartition(-scores, top_k - 1, axis=1)[:, :top_k]
        members, starts = group(cell, n_cells)
        return members[rng.integers(starts[best], starts[best + 1])].astype(np.int32)
