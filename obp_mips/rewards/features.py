"""What the context and the item's features say of the reward, on a link's scale."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Columns
from ..numerics.interactions import Block, coarsened, scales_of
from ..numerics.whitening import Whitener
from .crossfit import N_FOLDS
from .linear import MAX_CELLS
from .link import Link

N_SWEEPS = 7
MAX_STEP = 2.5
MAX_DEVIATION = 4.0  # Of a context component. Factors have long tails, which a slope would follow.
NO_DIM = -1


@dataclass(frozen=True)
class _Term:
    """Row i adds `left[i] @ coefficients @ x[i]`. A category stands for its one-hot row."""

    dim: int
    left: np.ndarray
    size: int
    x: np.ndarray

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        if self.left.ndim == 1:
            return Block(self.x, self.left, self.size).predict(coefficients)
        return np.einsum("ip,ip->i", self.left @ coefficients, self.x)

    def sums(self, values: np.ndarray) -> np.ndarray:
        if self.left.ndim == 1:
            return Block(self.x, self.left, self.size).sums(values)
        return (self.left.T * values) @ self.x

    def information(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of the Hessian, given that each column of x has variance 1."""
        if self.left.ndim == 1:
            return np.bincount(self.left, weights, self.size)[:, None]
        return (weights @ np.square(self.left))[:, None]


class FeatureModel:
    """eta = x . b + sum_k x . b[k, e_k] + sum_k v_k' B_k x + c[e], cross-fitted.

    v_k is the vector or the number behind dimension k. All coefficients are random effects whose
    variances are learned (MacKay, 1992). The fit takes time linear in the context's width.
    """

    def __init__(
        self,
        x: np.ndarray,
        embedding: Columns,
        vectors: Mapping[int, np.ndarray],
        y: np.ndarray,
        folds: np.ndarray,
        link: Link,
    ) -> None:
        self._whitener, self._scales, self._link = Whitener.fit(x), scales_of(embedding), link
        self._lengths = {k: math.sqrt(v.var(axis=0).sum()) or 1.0 for k, v in vectors.items()}
        self.intercept = float(link.eta((y.sum() + 0.5 * link.is_logit) / (len(y) + link.is_logit)))
        terms = list(self._terms(self.whiten(x), embedding, vectors))
        priors = [np.append(0.3, np.full(t.x.shape[1] - 1, 0.2 / t.x.shape[1])) for t in terms]
        self._coefficients = [self._fit(terms, y, folds != f, priors) for f in range(N_FOLDS)]
        #: Per dimension, the variance that it adds to eta.
        self.importance = np.zeros(len(embedding.dims))
        for term, coefficients in zip(terms, self._coefficients[0], strict=True):
            if term.dim != NO_DIM:
                self.importance[term.dim] += term.predict(coefficients).var()

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._whitener(x).clip(-MAX_DEVIATION, MAX_DEVIATION)

    def _terms(
        self, x: np.ndarray, embedding: Columns, vectors: Mapping[int, np.ndarray]
    ) -> Iterator[_Term]:
        yield _Term(NO_DIM, np.zeros(len(x), np.int32), 1, x)
        for dim in embedding.dims:
            code, size = np.ascontiguousarray(embedding.codes[:, dim]), embedding.sizes[dim]
            if dim in vectors:
                yield _Term(
                    dim, vectors[dim].astype(float) / self._lengths[dim], vectors[dim].shape[1], x
                )
            if dim in embedding.numbers:
                mean, spread = self._scales[dim]
                yield _Term(dim, (embedding.numbers[dim][:, None] - mean) / spread, 1, x)
                code, size = coarsened(code, size)
            yield _Term(dim, code, size, x)
        if len(embedding.dims) > 1 and (size := math.prod(embedding.sizes)) <= MAX_CELLS:
            cell = np.ravel_multi_index(tuple(embedding.codes.T), embedding.sizes).astype(np.int32)
            yield _Term(NO_DIM, cell, size, np.ones((len(x), 1)))

    def _fit(
        self, terms: list[_Term], y: np.ndarray, is_seen: np.ndarray, priors: list[np.ndarray]
    ) -> list[np.ndarray]:
        """One scaled gradient step per term and sweep. `priors` carry over to the next fold."""
        link, eta = self._link, np.full(len(y), self.intercept)
        found = [np.zeros((term.size, term.x.shape[1])) for term in terms]
        precision = is_seen / link.dispersion
        for _ in range(N_SWEEPS):
            for term, coefficients, prior in zip(terms, found, priors, strict=True):
                mean = link.mean(eta)
                weights = precision * link.variance(mean)
                information = term.information(weights)
                gradient = term.sums(precision * (y - mean)) - coefficients / prior
                step = gradient / (information + 1 / prior)
                change = term.predict(step)
                curvature = np.einsum("i,i,i", weights, change, change) + (step**2 / prior).sum()
                if curvature > 0:
                    length = (gradient * step).sum() / curvature
                    length = min(length, MAX_STEP / (np.abs(change).max() * link.is_logit + 1e-9))
                    coefficients += length * step
                    eta += length * change
                prior[:] = _variances(coefficients, information * prior / (information * prior + 1))
            if not link.is_logit:
                precision = is_seen / max(np.square(y - eta)[is_seen].mean(), 1e-4)
        return found

    def __call__(
        self, x: np.ndarray, embedding: Columns, vectors: Mapping[int, np.ndarray], fold: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parts of eta from the context alone and from the item. `x` is from `whiten`."""
        pairs = zip(self._terms(x, embedding, vectors), self._coefficients[fold], strict=True)
        first, *others = (term.predict(coefficients) for term, coefficients in pairs)
        return first, np.sum(others, axis=0)


def _variances(coefficients: np.ndarray, determined: np.ndarray) -> np.ndarray:
    """MacKay's update: one for the intercepts, and one per slope that is pulled to their mean."""
    squares, counts = np.square(coefficients).sum(axis=0), determined.sum(axis=0)
    slopes = (squares[1:].sum() + 0.01 / len(squares)) / (counts[1:].sum() + 1)
    return np.append(
        (squares[0] + 0.03) / (counts[0] + 1), (squares[1:] + 4 * slopes) / (counts[1:] + 4)
    )
