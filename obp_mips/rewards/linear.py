"""A linear model with context-by-embedding interactions, whose penalties tune themselves."""

from __future__ import annotations

import math

import numpy as np

from ..numerics.interactions import Block, blocks, scales_of
from ..numerics.whitening import Whitener, whitened
from .base import Inputs, is_binary

MAX_SWEEPS = 30
MAX_CELLS = 10_000
MAX_CROSSED_COMPONENTS = 48
# A block whose Gram matrices would hold more numbers than this gets no slopes.
MAX_GRAM_ELEMENTS = 5e6


class LinearModel:
    """q(x, e) = x . b + sum_k x . b[k, e_k] + c[e], fitted by backfitting.

    The last term, for how dimensions combine, is left out if they have too many combinations.

    Each dimension's coefficients are random effects. Their variances, one for intercepts and one
    for slopes, maximize the marginal likelihood (MacKay, 1992), so a dimension that does not
    matter is shrunk away without cross-validation.
    """

    def __init__(self, inputs: Inputs, reward: np.ndarray, seed: int = 0) -> None:
        self._whitener, self._scales = Whitener.fit(inputs.x), scales_of(inputs.embedding)
        self._mean, self._slopes = reward.mean(), np.zeros(inputs.x.shape[1])
        if len(self._whitener) > MAX_CROSSED_COMPONENTS:
            self._narrow(inputs, reward - self._mean)
        self._bounds = (0, 1) if is_binary(reward) else (-np.inf, np.inf)
        effects = [_Effect(block, reward.var()) for block in self._blocks(inputs)]
        residual = reward - self._offset(inputs)
        for _ in range(MAX_SWEEPS if reward.var() > 0 else 0):
            before = residual
            freedom = max(len(reward) - sum(e.freedom for e in effects), 0.1 * len(reward))
            noise = max(np.square(residual).sum() / freedom, 1e-9 * reward.var())
            for effect in effects:
                residual = effect.update(residual, noise)
            if np.square(residual - before).sum() < 0.05 * noise:
                break
        self._coefficients = [effect.all_coefficients() for effect in effects]

    def _narrow(self, inputs: Inputs, residual: np.ndarray) -> None:
        """Give every component a shrunken slope, and keep for crossing those that interact most."""
        x, embedding = self._whitener(inputs.x), inputs.embedding
        slopes = residual @ x[:, 1:] / len(x)
        slopes *= max(0.0, 1 - len(slopes) * residual.var() / len(x) / (slopes @ slopes or 1))
        self._slopes, evidence = self._whitener.rotation @ slopes, np.zeros(len(slopes))
        residual = residual - x[:, 1:] @ slopes
        for block in blocks(x, embedding, embedding.dims, self._scales):
            counts = np.bincount(block.code, minlength=block.size)[:, None] + 1
            evidence += (np.square(block.sums(residual)[:, 1:]) / counts).sum(axis=0)
        self._whitener = self._whitener.keeping(np.argsort(-evidence)[:MAX_CROSSED_COMPONENTS])

    def _offset(self, inputs: Inputs) -> np.ndarray | float:
        if not self._slopes.any():
            return self._mean
        return self._mean + inputs.x @ self._slopes - self._whitener.mean @ self._slopes

    def _blocks(self, inputs: Inputs) -> list[Block]:
        embedding = inputs.embedding
        found = blocks(self._whitener(inputs.x), embedding, embedding.dims, self._scales)
        dims = [dim for dim in embedding.dims if dim not in embedding.numbers]
        sizes = [embedding.sizes[dim] for dim in dims]
        if len(dims) > 1 and math.prod(sizes) <= MAX_CELLS:
            cell = np.ravel_multi_index(tuple(embedding.codes.T[dims]), sizes).astype(np.int32)
            found.append(Block(np.ones((len(inputs), 1)), cell, math.prod(sizes)))
        return found

    def __call__(self, inputs: Inputs) -> np.ndarray:
        pairs = zip(self._blocks(inputs), self._coefficients, strict=True)
        return np.clip(sum((b.predict(c) for b, c in pairs), self._offset(inputs)), *self._bounds)


class _Effect:
    """The state of one block, over the categories that the training rows hold."""

    def __init__(self, block: Block, variance: float) -> None:
        self._shape = (block.size, block.x.shape[1])
        self._seen, code = np.unique(block.code, return_inverse=True)
        x = block.x
        if len(self._seen) * x.shape[1] ** 2 > MAX_GRAM_ELEMENTS:
            x = np.ascontiguousarray(x[:, :1])
        self._block = Block(x, code.astype(np.int32), len(self._seen))
        self._grams = self._block.grams()
        self._coefficients = np.zeros((len(self._seen), x.shape[1]))
        self._prior = np.full(x.shape[1], variance / x.shape[1])
        self._fitted = np.zeros(len(x))
        self.freedom = 0.0

    def update(self, residual: np.ndarray, noise: float) -> np.ndarray:
        partial = residual + self._fitted
        penalty = np.clip(noise / np.maximum(self._prior, 1e-300), 1e-6, 1e12)
        inverse = np.linalg.inv(self._grams + np.diag(penalty))
        self._coefficients = np.einsum("cij,cj->ci", inverse, self._block.sums(partial))
        determined = (1 - penalty * np.einsum("cii->ci", inverse)).sum(axis=0)
        squares = np.square(self._coefficients).sum(axis=0)
        for part in (slice(0, 1), slice(1, None)):
            self._prior[part] = squares[part].sum() / max(determined[part].sum(), 1e-9)
        self.freedom = determined.sum()
        self._fitted = self._block.predict(self._coefficients)
        return partial - self._fitted

    def all_coefficients(self) -> np.ndarray:
        everything = np.zeros(self._shape)
        everything[self._seen, : self._coefficients.shape[1]] = self._coefficients
        return everything


def quick_residuals(inputs: Inputs, reward: np.ndarray) -> np.ndarray:
    """Nearly the residuals of `LinearModel`, at a small part of its cost.

    With a white context, each Gram matrix is close to a multiple of the identity, so one scaled
    gradient step per block does most of the work.
    """
    x, embedding = whitened(inputs.x), inputs.embedding
    residual = reward - reward.mean()
    for block in blocks(x, embedding, embedding.dims, scales_of(embedding)):
        counts = np.bincount(block.code, minlength=block.size) + x.shape[1]
        step = block.predict(block.sums(residual) / counts[:, None])
        if length := np.einsum("i,i", step, step):
            residual -= step * (np.einsum("i,i", step, residual) / length)
    return residual
