"""Weights from a p(e|a) that is learned from the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import check_memory
from ..columns import Dims, bin_edges
from ..log import Log
from .base import Problem, WeightModel
from .table import TableWeighting

# Rounds' worth of the pooled distribution that each action starts from. It keeps the weights
# finite; much more of it pulls the estimate towards the logging policy's value.
PRIOR_ROUNDS = 0.3
SMOOTH_PRIOR_ROUNDS = 10
# Rounds' worth of the pooled spread, for an action's spread in a continuous dimension.
PRIOR_SPREAD_ROUNDS = 8


@dataclass(frozen=True)
class FittedWeights(WeightModel):
    """Learn p(e|a) from the log, then weight as if it were known.

    The logging policy is known, so only p(e|a) has to be learned: by counting for a categorical
    dimension, and as a location and a scale per action for a continuous one. A round's own
    embedding is left out of its weight. An action never logged gets the pooled distribution.

    This assumes that the dimensions are independent of each other and of the context, given the
    action.
    """

    def bind(self, problem: Problem) -> FittedWeighting:
        return FittedWeighting(problem)


class FittedWeighting(TableWeighting):
    def __init__(self, problem: Problem) -> None:
        log = problem.log
        embedding = log.embedding
        check_memory(
            5 * 8 * sum(embedding.sizes) * log.n_actions,
            f"FittedWeights for {log.n_actions:,} actions and {sum(embedding.sizes):,} categories",
            "If the features are fixed per item, use CatalogWeights",
        )
        counts = [_Counts(log, dim) for dim in embedding.dims]
        self.is_deterministic = all(count.is_deterministic for count in counts)
        super().__init__(problem, embedding, *_table(counts, PRIOR_ROUNDS))
        self._smooth = TableWeighting(problem, embedding, *_table(counts, SMOOTH_PRIOR_ROUNDS))

    def _weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        weights = super()._weights(subsets)
        if not self.is_deterministic and np.isfinite(weights).all():
            # Noise in the table adds noise to the mean weight. A smooth table would bias the
            # estimate, but its weights also average 1 in expectation, so take the mean from them.
            mean = weights.mean(axis=1, keepdims=True)
            steady = self._smooth.weights(subsets).mean(axis=1, keepdims=True)
            weights *= np.divide(steady, mean, out=np.ones_like(mean), where=mean > 0)
        return weights


def _table(counts: Sequence[_Counts], prior_rounds: float) -> tuple[np.ndarray, np.ndarray]:
    tables, owns = zip(*(count.probabilities(prior_rounds) for count in counts), strict=True)
    return np.concatenate(tables), np.column_stack(owns)


class _Counts:
    """How often each action showed each category of one dimension."""

    def __init__(self, log: Log, dim: int) -> None:
        embedding = log.embedding
        self._code, self._action = embedding.codes[:, dim].astype(np.int64), log.action
        self._n_logged = log.action_counts
        shape = (embedding.sizes[dim], log.n_actions)
        cell = self._code * log.n_actions + log.action
        self._counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        self._pooled = self._counts.sum(axis=1, keepdims=True) / len(log)
        self.is_deterministic = np.count_nonzero(self._counts) == np.count_nonzero(self._n_logged)
        self._others = self._counts.take(cell) - 1
        if dim in embedding.numbers and not self.is_deterministic:
            self._counts, self._others = _smooth_counts(
                embedding.numbers[dim], self._code, log.action, self._n_logged
            )

    def probabilities(self, prior_rounds: float) -> tuple[np.ndarray, np.ndarray]:
        """The table, and the factor by which leaving each round out changes its own entry."""
        n_logged = self._n_logged
        if self.is_deterministic:
            table = np.where(n_logged > 0, self._counts / np.maximum(n_logged, 1), self._pooled)
            return table, np.ones(len(self._code))
        prior = prior_rounds * self._pooled
        table = (self._counts + prior) / (n_logged + prior_rounds)
        others = n_logged[self._action] - 1
        left_out = (self._others + prior[self._code, 0]) / (others + prior_rounds)
        return table, left_out / table[self._code, self._action]


def _smooth_counts(
    values: np.ndarray, code: np.ndarray, action: np.ndarray, n_logged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expected counts per bin and action, and each round's count in its own bin without itself.

    The model is value = location[a] + scale[a] * noise, with one noise distribution of any shape.
    """
    n_own = n_logged[action]
    location = np.bincount(action, values, len(n_logged)) / np.maximum(n_logged, 1)
    residual = values - location[action]
    squares = np.bincount(action, residual**2, len(n_logged))
    freedom = np.maximum(n_logged - 1, 0)
    variance = squares.sum() / freedom.sum()
    scale = np.sqrt((squares + PRIOR_SPREAD_ROUNDS * variance) / (freedom + PRIOR_SPREAD_ROUNDS))

    levels = np.linspace(0, 1, 101)
    noise = np.quantile((residual / scale[action])[n_own > 1], levels)
    edges = np.concatenate([[-np.inf], bin_edges(values), [np.inf]])
    cdf = np.interp((edges[:, None] - location) / scale, noise, levels)
    without_own = location[action] - residual / np.maximum(n_own - 1, 1)
    own_cdf = np.interp((edges[[code, code + 1]] - without_own) / scale[action], noise, levels)
    return np.diff(cdf, axis=0) * n_logged, (own_cdf[1] - own_cdf[0]) * (n_own - 1)
