"""Principal components of the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .sampling import sample
from .threads import one_blas_thread, slices

MAX_FITTING_ROWS = 2**17
# A larger product wakes the BLAS threads, which then spin on the cores that the kernels need.
PRODUCT_ROWS = 2048


@dataclass(frozen=True)
class Whitener:
    """Maps covariates to a constant 1 and their principal components, each of variance 1."""

    mean: np.ndarray
    rotation: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray) -> Whitener:
        if len(x) > MAX_FITTING_ROWS:
            x = x[sample(range(len(x)), MAX_FITTING_ROWS)]
        mean = np.einsum("ij->j", x) / len(x)
        centred = (x[rows] - mean for rows in slices(len(x), PRODUCT_ROWS))
        covariance = sum(block.T @ block for block in centred) / len(x)
        scale = np.sqrt(np.diag(covariance))
        scale = np.where(scale > 1e-9 * np.abs(mean), scale, np.inf)  # Constant columns drop out.
        with one_blas_thread:
            variance, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        keep = np.flatnonzero(variance > 1e-6)[::-1]
        return cls(mean, axes[:, keep] / np.sqrt(variance[keep]) / scale[:, None])

    def __len__(self) -> int:
        return self.rotation.shape[1]

    def keeping(self, components: np.ndarray | slice) -> Whitener:
        """Return a whitener with only these components, which are numbered from the largest."""
        return Whitener(self.mean, self.rotation[:, components])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        rotation = np.hstack([np.zeros((len(self.mean), 1)), self.rotation])
        out = np.empty((len(x), rotation.shape[1]))
        for rows in slices(len(x), PRODUCT_ROWS):
            np.matmul(x[rows] - self.mean, rotation, out=out[rows])
        out[:, 0] = 1
        return out


def whitened(x: np.ndarray) -> np.ndarray:
    return Whitener.fit(x)(x)
