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

    #: The passes over the terms. More gain nothing on held-out rounds.
    sweeps: int = 10
    #: A term's prior variance at the start, and the least that its evidence is taken to show.
    first_variance: float = 0.3
    least_variance: float = 0.03
    #: The longest step in log-odds. Newton's method overshoots where rewards are rare.
    max_step: float = 2.5
    #: Where the context's components are cut. A slope would follow one wild value anywhere.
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
    a dimension that does not matter is shrunk away without cross-validation. `priors` has those
    variances for each term.
    """

    def __init__(self, learner: Linear, inputs: Inputs, reward: np.ndarray) -> None:
        embedding = inputs.embedding
        self._learner = learner
        self.link = Link.of(reward, inputs.weights)
        self._whitener = Whitener.fit(inputs.x)
        self._scales = scales_of(embedding)
        self._lengths = {
            dim: math.sqrt(vectors.var(axis=0, dtype=float).sum()) or 1.0
            for dim, vectors in embedding.vectors.items()
        }
        x, y = self._white(inputs.x), self.link.scaled(reward)
        self._intercept = self.link.eta(np.average(y, weights=inputs.weights))
        self._crossed = self._interacting(x, embedding, y)
        context_terms = blocks(x, embedding, dims=(), scales={})
        terms = [*context_terms, *self._terms(x.take(self._crossed, axis=1), embedding)]
        counts = np.ones(len(y)) if inputs.weights is None else inputs.weights
        fitted, self.priors = self._fit(terms, y, counts)
        self._context, *self._coefficients = fitted

    def __call__(self, x: np.ndarray) -> Rewards:
        eta = self.eta(x)
        return lambda embedding: self.link.reward(eta(embedding))

    def eta(self, x: np.ndarray) -> Rewards:
        x = self._white(x)
        base = self._intercept + x @ self._context[0]
        crossed = x.take(self._crossed, axis=1)
        return lambda embedding: self._sum(crossed, embedding, base)

    def users(self, x: np.ndarray) -> np.ndarray:
        """Return the users' vectors, whose dot product with `items` is the item's part in eta."""
        return self._white(x).take(self._crossed, axis=1)

    def items(self, embedding: Columns) -> np.ndarray:
        """Return the items' vectors: each item's coefficients of the crossed components."""
        zeros = np.zeros(len(embedding))
        unit_users = (np.add.outer(zeros, unit) for unit in np.eye(len(self._crossed)))
        return np.column_stack([self._sum(users, embedding, zeros) for users in unit_users])

    def _sum(self, crossed: np.ndarray, embedding: Columns, base: np.ndarray) -> np.ndarray:
        pairs = zip(self._terms(crossed, embedding), self._coefficients, strict=True)
        return sum((term.predict(b) for term, b in pairs), base)

    def _white(self, x: np.ndarray) -> np.ndarray:
        white = self._whitener(x)
        limit = self._learner.max_deviation
        return white.clip(-limit, limit, out=white)

    def _interacting(self, x: np.ndarray, embedding: Columns, y: np.ndarray) -> np.ndarray:
        """Choose the constant, and the components whose slopes differ most between categories."""
        if x.shape[1] - 1 <= self._learner.max_crossed:
            return np.arange(x.shape[1])
        residual = y - x @ (y @ x) / len(x)
        evidence = np.zeros(x.shape[1])
        for term in self._terms(x, embedding):
            if term.x is x:
                evidence += 1 / (term.totals(np.ones(len(x))) + 1) @ np.square(term.sums(residual))
        evidence[0] = np.inf
        return np.sort(np.argsort(-evidence)[: self._learner.max_crossed + 1])

    def _terms(self, x: np.ndarray, embedding: Columns) -> Iterator[Block | VectorBlock]:
        """Yield each dimension's terms, and then one for the combination of the categories."""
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
        """Return each term's coefficients and their prior variances, by sweeps over the terms."""
        link, learner = self.link, self._learner
        eta = np.full(len(y), self._intercept)
        dispersion = link.dispersion
        fitted = [np.zeros((term.size, term.x.shape[1])) for term in terms]
        # The slopes together start with about the variance of the intercept.
        shares = [np.append(1, np.full(b.shape[1] - 1, 1 / b.shape[1])) for b in fitted]
        priors = [learner.first_variance * share for share in shares]
        for _ in range(learner.sweeps):
            freedom = total = counts.sum()
            precision = counts / dispersion
            for term, b, prior in zip(terms, fitted, priors, strict=True):
                information = self._newton_step(term, b, prior, eta, y, precision)
                freedom -= self._update_prior(prior, b, information)
            if not link.is_logit:
                variance = counts @ np.square(y - eta) / max(freedom, total / 10)
                dispersion = max(variance, LEAST_DISPERSION)
        return fitted, priors

    def _newton_step(
        self,
        term: Block | VectorBlock,
        b: np.ndarray,
        prior: np.ndarray,
        eta: np.ndarray,
        y: np.ndarray,
        precision: np.ndarray,
    ) -> np.ndarray:
        """Move a term's coefficients `b` and `eta` in place, and return the Hessian's diagonal."""
        mean = self.link.mean(eta)
        weights = self.link.variance(mean) * precision
        information = term.totals(weights)[:, None]
        gradient = term.sums((y - mean) * precision) - b / prior
        step = gradient / (information + 1 / prior)
        change = term.predict(step)
        curvature = np.einsum("i,i,i", weights, change, change) + (step**2 / prior).sum()
        if curvature > 0:
            length = (gradient * step).sum() / curvature
            if self.link.is_logit:
                length /= max(1.0, length * np.abs(change).max() / self._learner.max_step)
            b += length * step
            eta += length * change
        return information

    def _update_prior(self, prior: np.ndarray, b: np.ndarray, information: np.ndarray) -> float:
        """Update the prior variances of a term's intercepts and of its slopes, in place.

        Return the effective number of coefficients that the rounds determine.
        """
        least = self._learner.least_variance
        determined = (information / (information + 1 / prior)).sum(axis=0)
        squares = np.square(b).sum(axis=0)
        prior[0] = (squares[0] + least) / (determined[0] + 1)
        prior[1:] = (squares[1:].sum() + least / 3 / len(prior)) / (determined[1:].sum() + 1)
        return determined.sum()
