"""Entropy balancing (Hainmueller, 2012): the least change to weights that matches some means.

The means are those of the context times each category of each dimension. A wide context and many
categories would make millions of them, most of which no log can match. So only the directions of
the context and the dimensions that are furthest out of balance are kept, and only rounds with a
weight are visited. One fit then costs at most MAX_STEPS x rounds x MAX_DIRECTIONS x MAX_DIMS.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ...numerics.categories import Columns, Dims
from ...numerics.interactions import Block, blocks, scales_of

MAX_DIRECTIONS, MAX_DIMS, MAX_STEPS = 16, 6, 60
MAX_CATEGORIES = 256  # Of a dimension: those that the target shows most. The rest count as one.


class Imbalance:
    """How a log, under some `weights`, differs from the target's `draws`. `x` is whitened."""

    def __init__(
        self, x: np.ndarray, embedding: Columns, weights: np.ndarray, draws: Iterable[tuple]
    ) -> None:
        draws, (count, width) = list(draws), x.shape
        self._scales, self._places = scales_of(embedding), {}
        for dim, size in enumerate(embedding.sizes):
            if size > MAX_CATEGORIES and dim not in embedding.numbers:
                mass = sum(np.bincount(e.codes[:, dim], share, size) for e, share in draws)
                ranks = np.argsort(np.argsort(-mass, kind="stable"))
                self._places[dim] = np.minimum(ranks, MAX_CATEGORIES).astype(np.int32)

        # Each category's gap in the context's mean, as z-scores, shows where the imbalance lies.
        wanted, scatter, self._strength = {}, np.zeros((width - 1, width - 1)), {}
        for dim in embedding.dims:
            each = ([b.sums(s / count) for b in self._design(x, e, (dim,))[1:]] for e, s in draws)
            wanted[dim] = [np.sum(means, axis=0) for means in zip(*each, strict=True)]
            logged = self._design(x, embedding, (dim,))[-1].sums(weights / count)
            both = (wanted[dim][-1][:, 0] > 0) & (logged[:, 0] > 0)
            target, logged = wanted[dim][-1][both], logged[both]
            z = target[:, 1:] / target[:, :1] - logged[:, 1:] / logged[:, :1]
            z *= np.sqrt(count / (1 / target[:, :1] + 1 / logged[:, :1]))
            scatter, self._strength[dim] = scatter + z.T @ z, np.square(z).sum() - z.size
        #: They map `x` to its constant and the part that is balanced, which `balance` takes.
        self.directions = np.eye(width)[:, : MAX_DIRECTIONS + 1]
        if width > MAX_DIRECTIONS + 1:
            self.directions[1:, 1:] = np.linalg.eigh(scatter)[1][:, -MAX_DIRECTIONS:]
        self._context = x.mean(axis=0) @ self.directions
        self._wanted = {dim: np.vstack(each) @ self.directions for dim, each in wanted.items()}

    def _design(self, x: np.ndarray, embedding: Columns, dims: Dims) -> list[Block]:
        design = blocks(x, embedding, (), self._scales)
        for dim in dims:
            *slope, steps = blocks(x, embedding, (dim,), self._scales)[1:]
            if dim in self._places:
                steps = replace(steps, code=self._places[dim][steps.code], size=MAX_CATEGORIES + 1)
            design += [*slope, steps]
        return design

    def balance(
        self, base: np.ndarray, x: np.ndarray, embedding: Columns, dims: Dims, size: float
    ) -> Balance:
        """Make `base` times a factor average 1, and give the log about the target's means.

        `size` is the effective one of `base`. Each coefficient has a unit normal prior, which keeps
        it finite when no weights can match the means.
        """
        kept = tuple(sorted(sorted(dims, key=lambda dim: -self._strength[dim])[:MAX_DIMS]))
        rows, features = np.flatnonzero(base), partial(self._design, dims=kept)
        design, log_base = features(x[rows], embedding.take(rows)), np.log(base[rows])
        goal = np.vstack([self._context, *(self._wanted[dim] for dim in kept)]).ravel()
        # Searching in units of each coefficient's own precision takes far fewer steps.
        shares = np.concatenate([block.totals(base[rows] / base.sum()) for block in design])
        units = (shares.repeat(x.shape[1]) + 1 / size) ** -0.5

        def dual(place: np.ndarray) -> tuple[float, np.ndarray]:
            logits = log_base + _scores(theta := place * units, design)
            share = np.exp(logits - (total := logsumexp(logits)))
            means = np.concatenate([block.sums(share).ravel() for block in design])
            loss = total + np.einsum("i,i", theta, theta / size / 2 - goal)
            return loss, (means - goal + theta / size) * units

        options = {"maxfun": MAX_STEPS, "ftol": 1e-15, "gtol": 1e-8}
        theta = units * minimize(dual, 0 * goal, jac=True, method="L-BFGS-B", options=options).x
        scores = _scores(theta, design)
        offset = np.log(len(base)) - logsumexp(log_base + scores)
        return Balance(features, theta, offset, scores.max() + offset, size)


@dataclass(frozen=True)
class Balance:
    """The factor `exp(theta . features + offset)`, at most `exp(ceiling)`, from `size` rounds."""

    features: Callable[[np.ndarray, Columns], list[Block]]
    theta: np.ndarray
    offset: float
    ceiling: float
    size: float

    def factor(self, x: np.ndarray, embedding: Columns) -> np.ndarray:
        scores = _scores(self.theta, self.features(x, embedding))
        return np.exp(np.minimum(scores + self.offset, self.ceiling))


def _scores(theta: np.ndarray, design: Sequence[Block]) -> np.ndarray:
    ends = np.cumsum([block.size * block.x.shape[1] for block in design])[:-1]
    parts = zip(design, np.split(theta, ends), strict=True)
    return sum((b.predict(part.reshape(b.size, -1)) for b, part in parts), np.zeros(1))
