"""The linear model that several steps share: context crossed with each embedding dimension.

Its design matrix is never built. A block is one dimension, with one coefficient vector over the
context per category, so the cost does not grow with the number of categories.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .columns import Columns, Dims
from .parallel import kernel, slices

MAX_COMPONENTS = 32
COARSE_BINS = 8
# A larger product wakes the BLAS threads, which then spin on the cores that the kernels need.
PRODUCT_ROWS = 2048


@dataclass(frozen=True)
class Whitener:
    """Maps a context to a constant 1 and its leading principal components, of variance 1."""

    mean: np.ndarray
    rotation: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray, max_components: int = MAX_COMPONENTS) -> Whitener:
        x = x[:: max(1, len(x) // 20_000)]
        mean = np.einsum("ij->j", x) / len(x)
        centred = x - mean
        covariance = sum(centred[r].T @ centred[r] for r in slices(len(x), PRODUCT_ROWS)) / len(x)
        scale = np.sqrt(np.diag(covariance))
        scale = np.where(scale > 1e-9 * np.abs(mean), scale, np.inf)  # Constant columns drop out.
        variance, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        keep = np.flatnonzero(variance > 1e-6)[::-1][:max_components]
        return cls(mean, axes[:, keep] / np.sqrt(variance[keep]) / scale[:, None])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        rotation = np.hstack([np.zeros((len(self.mean), 1)), self.rotation])
        out = np.empty((len(x), rotation.shape[1]))
        for rows in slices(len(x), PRODUCT_ROWS):
            np.matmul(x[rows] - self.mean, rotation, out=out[rows])
        out[:, 0] = 1
        return out


@dataclass(frozen=True)
class Block:
    """Row i's prediction is `x[i] @ coefficients[code[i]]`."""

    x: np.ndarray
    code: np.ndarray
    size: int

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return _gather(self.x, self.code, coefficients)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Per category, the sum of `values[i] * x[i]`."""
        return _scatter(self.x, self.code, values, self.size)

    def grams(self) -> np.ndarray:
        """Per category, the sum of `outer(x[i], x[i])`."""
        return _grams(self.x, self.code, self.size)


def coarsened(code: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """A continuous column's bins, merged into a few that keep their order."""
    return code * COARSE_BINS // size, COARSE_BINS


def blocks(x: np.ndarray, embedding: Columns, dims: Dims, scaled_as: Columns) -> list[Block]:
    """The context alone, then each dimension. A continuous one is a slope plus a few steps."""
    everyone = np.zeros(len(x), np.int32)
    found = [Block(x, everyone, 1)]
    for dim in dims:
        code, size = np.ascontiguousarray(embedding.codes[:, dim]), embedding.sizes[dim]
        if dim in embedding.numbers:
            seen = scaled_as.numbers[dim]
            standard = (embedding.numbers[dim] - seen.mean()) / (seen.std() or 1)
            found.append(Block(x * standard[:, None], everyone, 1))
            code, size = coarsened(code, size)
        found.append(Block(x, code, size))
    return found


@kernel
def _gather(x: np.ndarray, code: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    out = np.empty(len(x))
    for i in range(len(x)):
        c, total = np.uint32(code[i]), 0.0
        for j in range(x.shape[1]):
            total += x[i, j] * coefficients[c, j]
        out[i] = total
    return out


@kernel
def _scatter(x: np.ndarray, code: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    out = np.zeros((size, x.shape[1]))
    for i in range(len(x)):
        c, value = np.uint32(code[i]), values[i]
        for j in range(x.shape[1]):
            out[c, j] += value * x[i, j]
    return out


@kernel
def _grams(x: np.ndarray, code: np.ndarray, size: int) -> np.ndarray:
    out = np.zeros((size, x.shape[1], x.shape[1]))
    for i in range(len(x)):
        c = np.uint32(code[i])
        for j in range(x.shape[1]):
            for k in range(x.shape[1]):
                out[c, j, k] += x[i, j] * x[i, k]
    return out
