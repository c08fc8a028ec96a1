"""Means and covariances that merge across parts of a log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .parallel import kernel


@dataclass(frozen=True)
class Moments:
    """The means of some per-round quantities, and their centred sums of products."""

    count: int
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray) -> Moments:
        """`columns` has one row per quantity and one column per round."""
        return cls(columns.shape[1], *_moments(columns))

    @classmethod
    def of_groups(cls, sums: np.ndarray, sizes: np.ndarray) -> Moments:
        """From sums by independent group of rounds, so that `std_error` is cluster-robust."""
        count, n_groups = int(sizes.sum()), np.count_nonzero(sizes)
        mean = sums.sum(axis=1) / count
        departures = sums - np.outer(mean, sizes)
        factor = n_groups / max(1, n_groups - 1) * (count - 1) / count
        return cls(count, mean, factor * departures @ departures.T)

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        gap = other.mean - self.mean
        between = np.outer(gap, gap) * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.scatter + other.scatter + between)

    def select(self, index: Sequence[int]) -> Moments:
        return Moments(self.count, self.mean[list(index)], self.scatter[np.ix_(index, index)])

    def std_error(self, gradient: np.ndarray) -> float:
        """The standard error of a function of the means that has this gradient."""
        if self.count < 2:
            return np.inf
        spread = max(0.0, float(gradient @ self.scatter @ gradient))
        return float(np.sqrt(spread / (self.count * (self.count - 1))))


@kernel
def _moments(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, count = columns.shape
    mean, scatter = np.empty(size), np.empty((size, size))
    for j in range(size):
        first, total = columns[j], 0.0
        for i in range(count):
            total += first[i]
        mean[j] = total / count
        for k in range(j + 1):
            second, first_mean, second_mean, total = columns[k], mean[j], mean[k], 0.0
            for i in range(count):
                total += (first[i] - first_mean) * (second[i] - second_mean)
            scatter[j, k] = scatter[k, j] = total
    return mean, scatter
