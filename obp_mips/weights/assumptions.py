"""Tests of what `FittedWeights` assumes: given the action, dimensions are independent of each
other and of the context.

Both are Cochran-Mantel-Haenszel tests with one stratum per action, so they are exact in mean and
variance however few rounds each action has.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from ..design import Block, Whitener, coarsened
from ..log import Log
from ..parallel import stride

LEVEL = 1e-3
MAX_CATEGORIES = 12
MAX_DIMS = 32
MAX_ROUNDS = 50_000
MIN_VARIANCE = 5  # Below this many rounds' worth, a count is too far from normal to test.


def warnings_for(log: Log, dims: Sequence[int]) -> Iterator[str]:
    dims = dims[:MAX_DIMS]
    # Whole actions, so that a long log keeps many rounds for each one.
    step = stride(len(log), MAX_ROUNDS)
    rounds = np.flatnonzero((log.action - log.action[0]) % step == 0)
    rounds = rounds[log.action_counts[log.action[rounds]] > 1][: 2 * MAX_ROUNDS]
    if not len(dims) or len(rounds) < 2:
        return
    _, action, counts = np.unique(log.action[rounds], return_inverse=True, return_counts=True)
    strata = _Strata(action.astype(np.int32), counts)
    columns = {dim: strata.centre(_indicators(log, dim, rounds)) for dim in dims}

    pairs = list(itertools.combinations(dims, 2))
    p_values = [strata.p_value(columns[first], columns[second]) for first, second in pairs]
    if pairs and min(p_values) < LEVEL / len(pairs):
        first, second = pairs[np.argmin(p_values)]
        yield (
            f"Embedding dimensions {first} and {second} depend on each other given the action "
            f"(p = {min(p_values):.0e}). FittedWeights assumes that they do not, so the estimate "
            "may be biased. Merge them into one column, keep one of them, or use ClassifierWeights."
        )

    x = log.covariates(rounds)
    x = Whitener.fit(x)(x)[:, 1:]
    if x.shape[1]:
        context = [strata.centre(x), strata.centre(np.abs(x))]
        p_values = [min(strata.p_value(columns[dim], part) for part in context) for dim in dims]
        if min(p_values) < LEVEL / (2 * len(dims)):
            dim = dims[int(np.argmin(p_values))]
            yield (
                f"Embedding dimension {dim} depends on the context or the "
                f"position given the action (p = {min(p_values):.0e}). FittedWeights assumes that "
                "it does not, so the estimate may be biased. Use KnownWeights with a likelihood "
                "function, or ClassifierWeights."
            )


def _indicators(log: Log, dim: int, rounds: np.ndarray) -> np.ndarray:
    code, size = log.embedding.codes[rounds, dim], log.embedding.sizes[dim]
    if dim in log.embedding.numbers:
        code, size = coarsened(code, size)
    size = min(size, MAX_CATEGORIES)
    return np.eye(size).take(code % size, axis=0)


class _Strata:
    def __init__(self, action: np.ndarray, counts: np.ndarray) -> None:
        self._action, self._counts = action, counts[:, None]
        self._ones = np.ones(len(action))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return Block(values, self._action, len(self._counts)).sums(self._ones)

    def centre(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Values less their action's mean, their squares by action, and their effective rank."""
        values = np.ascontiguousarray(values)
        centred = values - (self._sums(values) / self._counts).take(self._action, axis=0)
        scatter = centred.T @ centred
        scale = np.sqrt(np.diag(scatter)) + 1e-9
        # Correlated columns widen the null distribution of a sum of squares by this factor.
        overlap = np.square(scatter / np.outer(scale, scale)).sum() / max(1, (scale > 1e-6).sum())
        return centred, self._sums(np.square(centred)), max(1.0, overlap)

    def p_value(self, first: tuple, second: tuple) -> float:
        variance = first[1].T @ (second[1] / np.maximum(self._counts - 1, 1))
        usable = variance >= MIN_VARIANCE
        if not usable.any():
            return 1.0
        statistic = (np.square(first[0].T @ second[0])[usable] / variance[usable]).sum()
        overlap = min(first[2] * second[2], usable.sum())
        return max(float(chdtrc(usable.sum() / overlap, statistic / overlap)), 1e-99)
