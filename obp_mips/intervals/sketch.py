"""The covariance of very many means, from their sums over a fixed number of groups of rounds.

Groups of independent rounds or clusters are independent too. With this many, a standard error is
good to about 2%, and the work grows with the number of columns and not with its square.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

N_GROUPS = 1024


@dataclass(frozen=True)
class Sketch:
    """Each column's `sums` by group, and the groups' `sizes`. Sketches add up."""

    sums: Mapping[Hashable, np.ndarray]
    sizes: np.ndarray

    @classmethod
    def of(
        cls, columns: Mapping[Hashable, np.ndarray], unit: np.ndarray, weights: np.ndarray | None
    ) -> Sketch:
        """Sum the `columns` by group. `unit` numbers each round's cluster, or else the round."""
        group = (unit % N_GROUPS).astype(np.intp)
        sums = {
            name: np.bincount(group, column if weights is None else column * weights, N_GROUPS)
            for name, column in columns.items()
        }
        return cls(sums, np.bincount(group, weights, N_GROUPS))

    def __add__(self, other: Sketch) -> Sketch:
        sums = {name: column + other.sums[name] for name, column in self.sums.items()}
        return Sketch(sums, self.sizes + other.sizes)

    def error_covariance(self, *gradients: Mapping) -> np.ndarray:
        """Approximate `Means.error_covariance` from the groups' sums."""
        totals = np.zeros((len(gradients), N_GROUPS))
        for total, gradient in zip(totals, gradients, strict=True):
            for name, slope in gradient.items():
                total += slope * self.sums[name]
        count = self.sizes.sum()
        n_units = np.count_nonzero(self.sizes)
        errors = (totals - np.outer(totals.sum(axis=1), self.sizes / count)) / count
        return errors @ errors.T * n_units / max(1, n_units - 1)
