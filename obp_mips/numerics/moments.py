"""Means and covariances that merge across parts of a log, by round or by cluster of rounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .compiling import exact_kernel, is_worth_compiling, kernel

# Clusters are hashed into this many groups. Groups of independent clusters are independent too,
# so standard errors stay valid, and the memory does not grow with the number of users.
N_GROUPS = 2**15
MANY_ROUNDS = 2**16
TILE = 256


@dataclass(frozen=True)
class Moments:
    """The means of some per-round quantities, and their centred sums of products.

    If the rounds are clustered, `groups` holds each quantity's sum by group, and then the groups'
    sizes. Standard errors and degrees of freedom then count groups.

    With sample weights w, a mean's error comes from the `squared` moments, which are weighted by
    w^2 over the `n_rows` that were seen.
    """

    count: float
    mean: np.ndarray
    scatter: np.ndarray
    groups: np.ndarray | None = None
    squared: Moments | None = None
    n_rows: int = 0

    @classmethod
    def of(
        cls, columns: np.ndarray, group: np.ndarray | None = None, count: np.ndarray | None = None
    ) -> Moments:
        """`columns` has one row per quantity, and a column per round. `count` is as in a `Log`."""
        n_groups = 0 if group is None else min(N_GROUPS, 256**group.itemsize)
        if count is None:
            sums = None if group is None else _by_group(columns, group, n_groups)
            mean, scatter = _moments(columns)
            return cls(columns.shape[1], mean, scatter, sums)
        totals = np.vstack([columns * count, count])
        sums = None if group is None else _by_group(totals, group, n_groups)[:-1]
        moments = cls(*_weighted(columns, count), sums)
        if count.dtype.kind != "f":  # Integers count equal rounds, and floats are sample weights.
            return moments
        return replace(moments, squared=cls(*_weighted(columns, count**2)), n_rows=len(count))

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        gap = other.mean - self.mean
        between = np.outer(gap, gap) * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        groups = None if self.groups is None else self.groups + other.groups
        squared = self.squared + other.squared if self.squared and other.squared else None
        scatter = self.scatter + other.scatter + between
        n_rows = self.n_rows + other.n_rows
        return Moments(count, mean, scatter, groups=groups, squared=squared, n_rows=n_rows)

    def with_constants(self, constants: np.ndarray) -> Moments:
        """Append further quantities, which are the same in every round."""
        groups = self.groups
        if groups is not None:
            groups = np.vstack([groups[:-1], np.outer(np.append(constants, 1), groups[-1])])
        scatter = np.pad(self.scatter, (0, len(constants)))
        return Moments(self.count, np.append(self.mean, constants), scatter, groups)

    @cached_property
    def n_units(self) -> int:
        """The number of independent units: groups if rounds are clustered, and otherwise rows."""
        if self.groups is None:
            return self.n_rows or int(self.count)
        return self._occupied.shape[1]

    @cached_property
    def _occupied(self) -> np.ndarray:
        """The `groups` that have rounds. In a small log, few do."""
        assert self.groups is not None
        has_rounds = self.groups[-1] != 0
        return self.groups if has_rounds.all() else self.groups[:, has_rounds]

    @cached_property
    def _noise(self) -> np.ndarray:
        """The covariance of the sums, if rows are independent."""
        if self.squared is None:
            return self.scatter
        gap = self.squared.mean - self.mean
        return self.squared.scatter + self.squared.count * np.outer(gap, gap)

    @property
    def usual_weight(self) -> float:
        """The sample weight of the row that stands for a random round."""
        return self.squared.count / self.count if self.squared else 1.0

    def thinning(self, column: int) -> float:
        """How many times sample weights raise the variance of a mean."""
        squares = self.scatter[column, column]
        return max(1.0, self._noise[column, column] / squares) if self.squared and squares else 1.0

    def std_error(self, gradient: np.ndarray) -> float:
        """The standard error of a function of the means that has this gradient."""
        if self.n_units < 2:
            return math.inf
        return math.sqrt(max(0.0, self.error_covariance(gradient[None]).item()))

    def error_covariance(self, gradients: np.ndarray) -> np.ndarray:
        """The error covariance of functions of the means, a gradient a row. It needs two units."""
        if self.groups is None:
            products = gradients @ self._noise @ gradients.T / float(self.count) ** 2
        else:
            parts = np.einsum("fk,kg->fg", self._slopes(gradients), self._occupied)
            products = parts @ parts.T
        return products * self.n_units / (self.n_units - 1)

    def by_group(self, gradient: np.ndarray) -> np.ndarray:
        """Each group's part in the error of a function of the means that has this gradient."""
        assert self.groups is not None
        return np.einsum("k,kg->g", self._slopes(gradient[None])[0], self.groups)

    def _slopes(self, gradients: np.ndarray) -> np.ndarray:
        """Turn gradients in the means into gradients in a group's sums and in its size."""
        return np.column_stack([gradients, -gradients @ self.mean]) / self.count

    def scaled(self, factor: float) -> Moments:
        """What a log `factor` times as long is expected to give, with clusters of the same size."""
        count = max(2, round(self.count * factor))
        factor = count / self.count
        groups = None
        if self.groups is not None:
            expected = np.outer(np.append(self.mean, 1), self._occupied[-1])
            groups = factor * expected + math.sqrt(factor) * (self._occupied - expected)
        squared = self.squared.scaled(factor) if self.squared else None
        scatter = self.scatter * factor
        n_rows = math.ceil(self.n_rows * factor)
        return Moments(count, self.mean, scatter, groups=groups, squared=squared, n_rows=n_rows)

    def design_effect(self, column: int) -> float:
        """How many times clustering raises the variance of a mean; 1 unless it clearly does."""
        squares = self._noise[column, column]
        if self.groups is None or self.n_units < 2 or squares <= 1e-12 * self.mean[column] ** 2:
            return 1.0
        effect = (self.std_error(np.eye(len(self.mean))[column]) * self.count) ** 2 / squares
        return effect if effect > 1 + 3 * math.sqrt(2 / (self.n_units - 1)) else 1.0


def _weighted(columns: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the total weight, and the weighted mean and scatter."""
    mean = (columns * weights).sum(axis=1) / weights.sum()
    centred = columns - mean[:, None]
    return weights.sum().item(), mean, centred * weights @ centred.T


def effective_size(weights: np.ndarray, group: np.ndarray | None) -> float:
    """Kish's number of independent rounds that these weights are worth."""
    size = weights.sum() ** 2 / max(np.square(weights).sum(), 1e-300)
    return size / Moments.of(weights[None], group).design_effect(0)


def _moments(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the scatter. The two forms round differently, so size alone chooses."""
    if columns.shape[1] >= MANY_ROUNDS:
        return _moments_in_tiles(columns)
    mean = columns.mean(axis=1)
    centred = columns - mean[:, None]
    return mean, np.einsum("jr,kr->jk", centred, centred)  # BLAS would wake its threads.


@kernel
def _moments_in_tiles(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, count = columns.shape
    mean, scatter, tile = np.empty(size), np.zeros((size, size)), np.empty((size, TILE))
    for j in range(size):
        row, total = columns[j], 0.0
        for i in range(count):
            total += row[i]
        mean[j] = total / count
    for low in range(0, count, TILE):  # Each product then reads from the first-level cache.
        width = min(TILE, count - low)
        for j in range(size):
            row, first, centre = columns[j, low : low + width], tile[j], mean[j]
            for i in range(width):
                first[i] = row[i] - centre
            for k in range(j + 1):
                second, total = tile[k], 0.0
                for i in range(width):
                    total += first[i] * second[i]
                scatter[j, k] += total
                scatter[k, j] = scatter[j, k]
    return mean, scatter


def _by_group(columns: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Return each quantity's sums by group, and the groups' sizes as a last row."""
    if is_worth_compiling(columns.size // 4):
        return _add_by_group(columns, group, np.zeros((len(columns) + 1, n_groups)))
    group = group.astype(np.intp)
    return np.array([np.bincount(group, row, n_groups) for row in (*columns, None)], float)


@exact_kernel
def _add_by_group(columns: np.ndarray, group: np.ndarray, sums: np.ndarray) -> np.ndarray:
    for j in range(len(sums)):
        for i in range(len(group)):
            sums[j, group[i]] += columns[j, i] if j < len(columns) else 1.0
    return sums
