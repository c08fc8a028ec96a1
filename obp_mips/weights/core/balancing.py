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

MAX_DIRECTIONS = 16
MAX_DIMS = 6
MAX_STEPS = 60
# A dimension keeps this many categories, those that the target shows most. The rest count as one.
MAX_CATEGORIES = 256

#: Embeddings from the target policy, and each one's share of its round: see `target_draws`.
Draw = tuple[Columns, np.ndarray]


class Imbalance:
    """How a log, under some `weights`, differs from the target's `draws`. `x` is whitened."""

    def __init__(
        self, x: np.ndarray, embedding: Columns, weights: np.ndarray, draws: Iterable[Draw]
    ) -> None:
        draws = list(draws)
        n_rounds, width = x.shape
        self._scales = scales_of(embedding)
        self._capped_codes = _capped_codes(embedding, draws)

        # Each category's gap in the context's mean, as z-scores, shows where the imbalance lies.
        goals = {dim: self._target_means(x, draws, dim) for dim in embedding.dims}
        scatter = np.zeros((width - 1, width - 1))
        self._strength = {}
        for dim in embedding.dims:
            logged = self._design(x, embedding, (dim,))[-1].sums(weights / n_rounds)
            z = _context_gaps(goals[dim][-1], logged, n_rounds)
            scatter += z.T @ z
            self._strength[dim] = np.square(z).sum() - z.size

        #: They map `x` to its constant and the part that is balanced, which `balance` takes.
        self.directions = np.eye(width)[:, : MAX_DIRECTIONS + 1]
        if width > MAX_DIRECTIONS + 1:
            self.directions[1:, 1:] = np.linalg.eigh(scatter)[1][:, -MAX_DIRECTIONS:]
        self._context_goal = x.mean(axis=0) @ self.directions
        self._goals = {dim: np.vstack(means) @ self.directions for dim, means in goals.items()}

    def _target_means(self, x: np.ndarray, draws: Sequence[Draw], dim: int) -> list[np.ndarray]:
        """Return the target policy's mean of the features in each block of one dimension."""
        by_draw = []
        for embedding, share in draws:
            design = self._design(x, embedding, (dim,))[1:]
            by_draw.append([block.sums(share / len(x)) for block in design])
        return [np.sum(means, axis=0) for means in zip(*by_draw, strict=True)]

    def _design(self, x: np.ndarray, embedding: Columns, dims: Dims) -> list[Block]:
        """Return the `blocks` of `dims`, with each dimension's rare categories merged."""
        design = blocks(x, embedding, (), self._scales)
        for dim in dims:
            *slope, steps = blocks(x, embedding, (dim,), self._scales)[1:]
            if dim in self._capped_codes:
                code = self._capped_codes[dim][steps.code]
                steps = replace(steps, code=code, size=MAX_CATEGORIES + 1)
            design += [*slope, steps]
        return design

    def balance(
        self, base: np.ndarray, x: np.ndarray, embedding: Columns, dims: Dims, size: float
    ) -> Balance:
        """Make `base` times a factor average 1, and give the log about the target's means.

        `size` is the effective sample size of `base`. Each coefficient has a unit normal prior,
        which keeps it finite when no weights can match the means.
        """
        strongest = sorted(dims, key=lambda dim: -self._strength[dim])[:MAX_DIMS]
        kept = tuple(sorted(strongest))
        features = partial(self._design, dims=kept)
        rows = np.flatnonzero(base)
        design = features(x[rows], embedding.take(rows))
        log_base = np.log(base[rows])
        goal = np.vstack([self._context_goal, *(self._goals[dim] for dim in kept)]).ravel()
        # Searching in units of each coefficient's own precision takes far fewer steps.
        shares = np.concatenate([block.totals(base[rows] / base.sum()) for block in design])
        units = (shares.repeat(x.shape[1]) + 1 / size) ** -0.5

        def dual(scaled_theta: np.ndarray) -> tuple[float, np.ndarray]:
            theta = scaled_theta * units
            logits = log_base + _scores(theta, design)
            total = logsumexp(logits)
            share = np.exp(logits - total)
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


def _capped_codes(embedding: Columns, draws: Sequence[Draw]) -> dict[int, np.ndarray]:
    """For each dimension with too many categories, recode them by their rank under the target."""
    codes = {}
    for dim, size in enumerate(embedding.sizes):
        if size > MAX_CATEGORIES and dim not in embedding.numbers:
            mass = sum(np.bincount(drawn.codes[:, dim], share, size) for drawn, share in draws)
            ranks = np.argsort(np.argsort(-mass, kind="stable"))
            codes[dim] = np.minimum(ranks, MAX_CATEGORIES).astype(np.int32)
    return codes


def _context_gaps(target: np.ndarray, logged: np.ndarray, n_rounds: int) -> np.ndarray:
    """Return z-scores of the gap in the mean context, for each category that both sides show.

    The arguments have a row per category: its probability, and then that times its mean context.
    """
    both = (target[:, 0] > 0) & (logged[:, 0] > 0)
    target, logged = target[both], logged[both]
    z = target[:, 1:] / target[:, :1] - logged[:, 1:] / logged[:, :1]
    z *= np.sqrt(n_rounds / (1 / target[:, :1] + 1 / logged[:, :1]))
    return z


def _scores(theta: np.ndarray, design: Sequence[Block]) -> np.ndarray:
    """Return `theta . features` for each round."""
    ends = np.cumsum([block.size * block.x.shape[1] for block in design])[:-1]
    scores = np.zeros(1)
    for block, coefficients in zip(design, np.split(theta, ends), strict=True):
        scores = scores + block.predict(coefficients.reshape(block.size, -1))
    return scores
