"""A linear model of the context crossed with each feature, whose penalties tune themselves."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Columns
from ..numerics.interactions import Block, VectorBlock, blocks, scales_of
from ..numerics.whitening import Whitener
from .base import Inputs, Rewards
from .link import LEAST_DISPERSION, Link


@dataclass(frozen=True)
class Linear:
    """The learner of `LinearModel`. Variances are on the link's scale."""

    #: More gain nothing on held-out rounds.
    sweeps: int = 10
    #: A term's prior variance at the start, and the least that its evidence is taken to show.
    first_variance: float = 0.3
    least_variance: float = 0.03
    #: Of a step in log-odds. Newton's overshoots where rewards are rare.
    max_step: float = 2.5
    #: Of a component of the context. A slope would follow one wild value anywhere.
    max_deviation: float = 4.0
    #: They bound the work: the components crossed with a feature, and the features' combinations.
    max_crossed: int = 48
    max_cells: int = 10_000

    def __call__(self, inputs: Inputs, reward: np.ndarray, seed: int = 0) -> LinearModel:
        return LinearModel(self, inputs, reward)


class LinearModel:
    """eta = c + x . b + sum_k x . b[k, e_k] + sum_k v_k' B_k x + x . d[e], on a link's scale.

    x is a constant and the whitened context, and v_k any vector behind dimension k. Every
    coefficient has a normal prior, whose variance is learned from the evidence (MacKay, 1992), so
    a dimension that does not matter is shrunk away without cross-validation.
    """

    def __init__(self, learner: Linear, inputs: Inputs, reward: np.ndarray) -> None:
        self._learner, self.link, embedding = (
            learner,
            Link.of(reward, inputs.weights),
            inputs.embedding,
        )
        self._whitener, self._scales = Whitener.fit(inputs.x), scales_of(embedding)
        self._lengths = {
            dim: math.sqrt(vectors.var(axis=0, dtype=float).sum()) or 1.0
            for dim, vectors in embedding.vectors.items()
        }
        x, y = self._white(inputs.x), self.link.scaled(reward)
        self._intercept = self.link.eta(np.average(y, weights=inputs.weights))
        self._crossed = self._interacting(x, embedding, y)
        terms = [*blocks(x, embedding, (), {}), *self._terms(x.take(self._crossed, 1), embedding)]
        counts = np.ones(len(y)) if inputs.weights is None else inputs.weights
        #: The prior variances of each term's coefficients.
        fitted, self.priors = self._fit(terms, y, counts)
        self._context, *self._coefficients = fitted

    def __call__(self, x: np.ndarray) -> Rewards:
        eta = self.eta(x)
        return lambda embedding: self.link.reward(eta(embedding))

    def eta(self, x: np.ndarray) -> Rewards:
        x = self._white(x)
        base, crossed = self._intercept + x @ self._context[0], x.take(self._crossed, axis=1)
        return lambda embedding: self._sum(crossed, embedding, base)

    def users(self, x: np.ndarray) -> np.ndarray:
        """Their dot product with `items` is the part of eta that depends on the item."""
        return self._white(x).take(self._crossed, axis=1)

    def items(self, embedding: Columns) -> np.ndarray:
        none, units = np.zeros(len(embedding)), np.eye(len(self._crossed))
        return np.column_stack([self._sum(np.add.outer(none, u), embedding, none) for u in units])

    def _sum(self, crossed: np.ndarray, embedding: Columns, base: np.ndarray) -> np.ndarray:
        pairs = zip(self._terms(crossed, embedding), self._coefficients, strict=True)
        return sum((term.predict(b) for term, b in pairs), base)

    def _white(self, x: np.ndarray) -> np.ndarray:
        white, limit = self._whitener(x), self._learner.max_deviation
        return white.clip(-limit, limit, out=white)

    def _interacting(self, x: np.ndarray, embedding: Columns, y: np.ndarray) -> np.ndarray:
        """The constant, and the components whose slopes differ most between categories."""
        if x.shape[1] - 1 <= self._learner.max_crossed:
            return np.arange(x.shape[1])
        residual, evidence = y - x @ (y @ x) / len(x), np.zeros(x.shape[1])
        for term in self._terms(x, embedding):
            if term.x is x:
                evidence += 1 / (term.totals(np.ones(len(x))) + 1) @ np.square(term.sums(residual))
        evidence[0] = np.inf
        return np.sort(np.argsort(-evidence)[: self._learner.max_crossed + 1])

    def _terms(self, x: np.ndarray, embedding: Columns) -> Iterator[Block | VectorBlock]:
        for dim in embedding.dims:
            if dim in embedding.vectors:
                yield VectorBlock(x, embedding.vectors[dim].astype(float) / self._lengths[dim])
            yield from blocks(x, embedding, (dim,), self._scales)[1:]
        dims = [dim for dim in embedding.dims if dim not in embedding.numbers]
        sizes = [embedding.sizes[dim] for dim in dims]
        if len(dims) > 1 and math.prod(sizes) <= self._learner.max_cells:
            cell = np.ravel_multi_index(tuple(embedding.codes.T[dims]), sizes).astype(np.int32)
            yield Block(x, cell, math.prod(sizes))

    def _fit(
        self, terms: Sequence[Block | VectorBlock], y: np.ndarray, counts: np.ndarray
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each sweep takes one Newton step on each term, with a diagonal Hessian, and then
        updates the prior variances of its intercepts and of its slopes."""
        link, learner = self.link, self._learner
        eta, dispersion = np.full(len(y), self._intercept), link.dispersion
        fitted = [np.zeros((term.size, term.x.shape[1])) for term in terms]
        # The slopes together start with about the variance of the intercept.
        shares = [np.append(1, np.full(b.shape[1] - 1, 1 / b.shape[1])) for b in fitted]
        priors = [learner.first_variance * share for share in shares]
        for _ in range(learner.sweeps):
            freedom = total = counts.sum()
            scaled = counts / dispersion
            for term, b, prior in zip(terms, fitted, priors, strict=True):
                mean = link.mean(eta)
                weights = link.variance(mean) * scaled
                information = term.totals(weights)[:, None]
                gradient = term.sums((y - mean) * scaled) - b / prior
                step = gradient / (information + 1 / prior)
                change = term.predict(step)
                curvature = np.einsum("i,i,i", weights, change, change) + (step**2 / prior).sum()
                if curvature > 0:
                    length = (gradient * step).sum() / curvature
                    if link.is_logit:
                        length /= max(1.0, length * np.abs(change).max() / learner.max_step)
                    b += length * step
                    eta += length * change
                determined = (information / (information + 1 / prior)).sum(axis=0)
                squares, least = np.square(b).sum(axis=0), learner.least_variance
                prior[0] = (squares[0] + least) / (determined[0] + 1)
                prior[1:] = (squares[1:].sum() + least / 3 / len(prior)) / (
                    determined[1:].sum() + 1
                )
                freedom -= determined.sum()
            if not link.is_logit:
                dispersion = max(
                    counts @ np.square(y - eta) / max(freedom, total / 10), LEAST_DISPERSION
                )
        return fitted, priors
