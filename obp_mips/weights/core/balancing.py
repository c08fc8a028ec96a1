"""Entropy balancing (Hainmueller, 2012): the least change to weights that matches some means.

The means are those of the context times each category of each dimension. A wide context and many
categories would make millions of them, most of which no log can match. So only the directions of
the context and the dimensions that are furthest out of balance are kept, and only rounds with a
weight are visited. One fit then costs at most MAX_STEPS x rounds x MAX_DIRECTIONS x MAX_DIMS.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ...numerics.categories import Columns, Dims
from ...numerics.interactions import Block, Scales, blocks, scales_of
from ...numerics.moments import effective_size

MAX_DIRECTIONS, MAX_DIMS, MAX_STEPS = 16, 6, 60
MAX_CATEGORIES = 256  # Of a dimension: those that the target shows most. The rest count as one.


@dataclass(frozen=True)
class Features:
    """The context alone, and times each dimension. `places` numbers the categories kept."""

    dims: Dims
    scales: Scales
    places: Mapping[int, np.ndarray]

    def __call__(self, x: np.ndarray, embedding: Columns) -> list[Block]:
        design = blocks(x, embedding, (), self.scales)
        for dim in self.dims:
            if (places := self.places.get(dim)) is None:
                design += blocks(x, embedding, (dim,), self.scales)[1:]
            else:
                design.append(Block(x, places[embedding.codes[:, dim]], MAX_CATEGORIES + 1))
        return design


@dataclass(frozen=True)
class Imbalance:
    """How a log differs from the target policy.

    Attributes
    ----------
    directions
        They map the whitened context to its constant and the part of it that is balanced.
    wanted
        By dimension, and under None for the context alone: the target's means of the features.
    strength
        By dimension, the sum of its means' squared z-scores, less their number.
    """

    features: Features
    directions: np.ndarray
    wanted: Mapping[int | None, Sequence[np.ndarray]]
    strength: np.ndarray

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        embedding: Columns,
        weights: np.ndarray,
        draws: Iterable[tuple[Columns, np.ndarray]],
    ) -> Imbalance:
        """`x` is whitened. `weights` and the target's `draws` have an entry for each round."""
        draws, count, width, places = list(draws), len(x), x.shape[1], {}
        for dim, size in enumerate(embedding.sizes):
            if size > MAX_CATEGORIES and dim not in embedding.numbers:
                mass = sum(np.bincount(e.codes[:, dim], share, size) for e, share in draws)
                ranks = np.argsort(np.argsort(-mass, kind="stable"))
                places[dim] = np.minimum(ranks, MAX_CATEGORIES).astype(np.int32)
        features = Features(embedding.dims, scales_of(embedding), places)

        wanted: dict[int | None, list[np.ndarray]] = {None: [x.mean(axis=0)[None]]}
        scatter, strength = np.zeros((width - 1, width - 1)), np.zeros(len(embedding.dims))
        for dim in embedding.dims:
            one = Features((dim,), features.scales, places)
            each = ([b.sums(share / count) for b in one(x, e)[1:]] for e, share in draws)
            wanted[dim] = [np.sum(means, axis=0) for means in zip(*each, strict=True)]
            target, logged = wanted[dim][-1], one(x, embedding)[-1].sums(weights / count)
            both = (target[:, 0] > 0) & (logged[:, 0] > 0)
            target, logged = target[both], logged[both]
            z = target[:, 1:] / target[:, :1] - logged[:, 1:] / logged[:, :1]
            z *= np.sqrt(count / (1 / target[:, :1] + 1 / logged[:, :1]))
            scatter, strength[dim] = scatter + z.T @ z, np.square(z).sum() - z.size
        directions = np.eye(width)[:, : MAX_DIRECTIONS + 1]
        if width > MAX_DIRECTIONS + 1:
            directions[1:, 1:] = np.linalg.eigh(scatter)[1][:, -MAX_DIRECTIONS:]
        narrow = {dim: [means @ directions for means in each] for dim, each in wanted.items()}
        return cls(features, directions, narrow, strength)

    def balance(
        self,
        base: np.ndarray,
        x: np.ndarray,
        embedding: Columns,
        dims: Dims,
        group: np.ndarray | None,
    ) -> EntropyBalance:
        """Make `base` times a factor average 1, and give the features about the target's means.

        Each coefficient has a unit normal prior, which keeps it finite when no weights can do that.
        """
        kept = tuple(sorted(sorted(dims, key=lambda dim: -self.strength[dim])[:MAX_DIMS]))
        features, rows = Features(kept, self.features.scales, self.features.places), base > 0
        design, log_base = (
            features(x[rows], embedding.take(np.flatnonzero(rows))),
            np.log(base[rows]),
        )
        goal = np.concatenate(
            [means.ravel() for dim in (None, *kept) for means in self.wanted[dim]]
        )
        size = effective_size(base, group)
        # Searching in units of each coefficient's own precision takes far fewer steps.
        shares = (b.totals(base[rows] / base.sum()).repeat(x.shape[1]) for b in design)
        units = (np.concatenate(list(shares)) + 1 / size) ** -0.5

        def dual(place: np.ndarray) -> tuple[float, np.ndarray]:
            theta = place * units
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
        return EntropyBalance(features, theta, offset, scores.max() + offset, size)


@dataclass(frozen=True)
class EntropyBalance:
    """The factor `exp(theta . features + offset)`, at most `exp(ceiling)`, from `size` rounds."""

    features: Features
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
