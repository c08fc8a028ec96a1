"""The linear model that several steps share: context crossed with each embedding dimension.

Its design matrix is never built. A block is one dimension, with one coefficient vector over the
context per category, so the cost does not grow with the number of categories.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .categories import Columns, Dims
from .threads import CACHED_NUMBERS, slices

COARSE_BINS = 8

#: The mean and the standard deviation of each continuous dimension.
Scales = dict[int, tuple[float, float]]


@dataclass(frozen=True)
class Block:
    """Row i's prediction is `x[i] @ coefficients[code[i]]`."""

    x: np.ndarray
    code: np.ndarray
    size: int

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        predicted = np.empty(len(self.x))
        for rows in slices(len(self.x), CACHED_NUMBERS // self.x.shape[1]):
            chosen = coefficients.take(self.code[rows], axis=0)
            predicted[rows] = np.einsum("ij,ij->i", self.x[rows], chosen)
        return predicted

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Per category, the sum of `values[i] * x[i]`."""
        entries = values, self.code, np.arange(len(values) + 1, dtype=np.int32)
        return sparse.csc_matrix(entries, (self.size, len(values))) @ self.x

    def totals(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.code, weights, self.size)

    def grams(self) -> np.ndarray:
        """Per category, the sum of `outer(x[i], x[i])`."""
        return np.stack([self.sums(column) for column in self.x.T], axis=1)


@dataclass(frozen=True)
class VectorBlock:
    """Row i's prediction is `vectors[i] @ coefficients @ x[i]`."""

    x: np.ndarray
    vectors: np.ndarray

    @property
    def size(self) -> int:
        return self.vectors.shape[1]

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return np.einsum("ip,ip->i", self.vectors @ coefficients, self.x)

    def sums(self, values: np.ndarray) -> np.ndarray:
        return (self.vectors.T * values) @ self.x

    def totals(self, weights: np.ndarray) -> np.ndarray:
        return weights @ np.square(self.vectors)


def coarsened(code: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """A continuous column's bins, merged into a few that keep their order."""
    return code * COARSE_BINS // size, COARSE_BINS


def scales_of(embedding: Columns) -> Scales:
    return {dim: (values.mean(), values.std() or 1) for dim, values in embedding.numbers.items()}


def blocks(x: np.ndarray, embedding: Columns, dims: Dims, scales: Scales) -> list[Block]:
    """Return the context's block, then each dimension's: a slope and a few steps if continuous."""
    one_category = np.zeros(len(x), np.int32)
    design = [Block(x, one_category, 1)]
    for dim in dims:
        code, size = np.ascontiguousarray(embedding.codes[:, dim]), embedding.sizes[dim]
        if dim in embedding.numbers:
            standard = (embedding.numbers[dim] - scales[dim][0]) / scales[dim][1]
            design.append(Block(x * standard[:, None], one_category, 1))
            code, size = coarsened(code, size)
        design.append(Block(x, code, size))
    return design
