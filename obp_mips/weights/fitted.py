"""Weights from a p(e|a) that is learned from the log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..alerts import Alert
from ..log import Log
from ..numerics.categories import Dims, bin_edges, group
from ..policies.pair import Draws, Pair
from ..validation import check_memory
from .core import assumptions
from .core.model import WeightModel
from .core.table import TableWeighting
from .core.weighting import Embeddings

# Rounds' worth of the pooled distribution that each action starts from. It keeps the weights
# finite; much more of it pulls the estimate towards the logging policy's value.
PRIOR_ROUNDS = 0.3
# Rounds' worth of the pooled spread, for an action's spread in a continuous dimension.
PRIOR_SPREAD_ROUNDS = 8
# The most that a logged action may stand in for actions that were not, as a multiple of itself.
MAX_STAND_IN = 5
MAX_FINE_CATEGORIES = 64
MAX_UNLOGGED_MASS = 0.05


@dataclass(frozen=True)
class FittedWeights(WeightModel):
    """Learn p(e|a) from the log, then weight as if it were known.

    The logging policy is known, so only p(e|a) has to be learned: by counting for a categorical
    dimension, and as a location and a scale per action for a continuous one. A round's own
    embedding is left out of its weight. An action never logged gets the pooled distribution.

    This assumes that the dimensions are independent of each other and of the context, given the
    action. Both are tested, and the result warns if either fails.
    """

    def bind(self, pair: Pair, draws: Draws) -> FittedWeighting:
        return FittedWeighting(pair, draws)


class FittedWeighting(TableWeighting):
    def __init__(self, pair: Pair, draws: Draws) -> None:
        log = pair.log
        embedding = log.embedding
        check_memory(
            4 * 8 * sum(embedding.sizes) * log.n_actions,
            f"FittedWeights for {log.n_actions:,} actions and {sum(embedding.sizes):,} categories",
            "If the features are fixed per item, use CatalogWeights",
        )
        counts = [_Counts(log, dim) for dim in embedding.dims]
        self._stochastic = [dim for dim, count in enumerate(counts) if not count.is_deterministic]
        self.is_deterministic = not self._stochastic
        self._too_fine = [dim for dim in self._stochastic if counts[dim].is_too_fine]
        tables, factors = zip(*(count.probabilities() for count in counts), strict=True)
        super().__init__(pair, draws, embedding, np.concatenate(tables), np.column_stack(factors))

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        """True weights average 1. Remove the part of the sample's departure that is table noise."""
        weights = super().unchecked_weights(subsets)
        for row, dims in zip(weights, subsets, strict=True):
            mean = row.mean()
            if 0 < mean < np.inf:
                row *= (1 + self._signal_share[list(dims)].prod() * (mean - 1)) / mean
        return weights

    @cached_property
    def _signal_share(self) -> np.ndarray:
        """Per dimension, the share of a weight's second moment that is not sampling noise."""
        shares = np.ones(len(self.dims))
        mass = self.pair.target.mass
        n_logged = self.pair.log.action_counts
        for dim in self._stochastic:
            table = self.rows_of(dim)
            lift = table / np.maximum(table.mean(axis=1, keepdims=True), 1e-300)
            noise = (lift * (1 - table)).sum(axis=0) / np.maximum(n_logged - 1, 1)
            moment = (lift * table).sum(axis=0)
            shares[dim] = 1 - (mass * np.minimum(noise, moment - 1)).sum() / (mass * moment).sum()
        return np.clip(shares, 0, 1)

    @cached_property
    def _stand_in(self) -> np.ndarray:
        """Per action, a factor that lets the logged ones speak for those that were not.

        It is one over the chance of being logged at all, scaled to cover the target's mass.
        """
        pair = self.pair
        chance = -np.expm1(-pair.logging.mass)
        factor = (pair.log.action_counts > 0) / np.maximum(chance, 1 / MAX_STAND_IN)
        covered = np.average(factor, weights=pair.target.mass)
        return np.minimum(factor / covered, MAX_STAND_IN) if covered > 0 else factor

    @property
    def estimation_variance(self) -> float:
        if self.is_deterministic:
            return 0.0
        log = self.pair.log
        share = self.pair.target.mass * self._stand_in / len(log)
        return float((share**2 / np.maximum(log.action_counts, 1)).sum())

    @property
    def unknown_mass(self) -> float:
        return self.pair.unlogged_action_mass

    def samples(self, exact: bool = False) -> Iterator[tuple[Embeddings, np.ndarray]]:
        """An action's embedding is drawn whole from its logged rounds: no independence needed."""
        log = self.pair.log
        rng = self.draws.rng("embeddings")
        members, starts = group(log.action, log.n_actions)
        offset = rng.random(len(log))
        share_left = np.ones(len(log))
        steps = rng.permutation(self.draws.count) / self.draws.count
        for action, step in zip(self.draws.actions.T, steps, strict=True):
            place = starts[action] + ((offset + step) % 1 * log.action_counts[action]).astype(int)
            source = members[np.minimum(place, len(log) - 1)]
            share = self._stand_in[action] / self.draws.count
            share_left -= share
            yield Embeddings(slice(None), log.action[source], source), share
        if np.abs(share_left).max() > 1e-9:  # It goes to the pooled distribution.
            for source in rng.integers(len(log), size=(2, len(log))):
                yield Embeddings(slice(None), log.action[source], source), share_left / 2

    def alerts(self) -> Iterator[Alert]:
        yield from unlogged_alerts(self.pair)
        if self._too_fine:
            dim = self._too_fine[0]
            yield Alert(
                "too_many_categories",
                f"Embedding dimension {dim} has {self.embedding.sizes[dim]:,} categories, and an "
                "action seldom shows one twice. That pulls the estimate towards the logging "
                "policy's value. Group the categories or, if they are amounts such as cents, "
                "rescale them to fractional numbers, which count as continuous.",
            )
        yield from assumptions.alerts_for(
            self.pair.log, self.embedding, self._stochastic, "FittedWeights"
        )


def unlogged_alerts(pair: Pair) -> Iterator[Alert]:
    if pair.unlogged_action_mass > MAX_UNLOGGED_MASS:
        yield Alert(
            "unlogged_actions",
            f"{pair.unlogged_action_mass:.0%} of the target policy's probability is on actions "
            "that were never logged. Their embeddings are unknown, which pulls the estimate "
            "towards the logging policy's value. Supply them, with CatalogWeights or `p_e_a`.",
        )


class _Counts:
    """How often each action showed each category of one dimension."""

    def __init__(self, log: Log, dim: int) -> None:
        embedding = log.embedding
        self._code = embedding.codes[:, dim].astype(np.int64)
        self._action = log.action
        self._n_logged = log.action_counts
        shape = (embedding.sizes[dim], log.n_actions)
        cell = self._code * log.n_actions + log.action
        self._counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        self._pooled = self._counts.sum(axis=1, keepdims=True) / len(log)
        self.is_deterministic = np.count_nonzero(self._counts) == np.count_nonzero(self._n_logged)
        self._others = self._counts.take(cell) - 1  # The other rounds in each round's cell.
        is_wide = shape[0] > MAX_FINE_CATEGORIES and dim not in embedding.numbers
        self.is_too_fine = is_wide and np.mean(self._others == 0) > 0.25
        if dim in embedding.numbers and not self.is_deterministic:
            self._counts, self._others = _smooth_counts(
                embedding.numbers[dim], self._code, log.action, self._n_logged
            )

    def probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return p(e|a), and the factor by which leaving each round out changes its own entry."""
        n_logged = self._n_logged
        if self.is_deterministic:
            table = np.where(n_logged > 0, self._counts / np.maximum(n_logged, 1), self._pooled)
            return table, np.ones(len(self._code))
        prior = PRIOR_ROUNDS * self._pooled
        table = (self._counts + prior) / (n_logged + PRIOR_ROUNDS)
        n_other_rounds = n_logged[self._action] - 1
        left_out = (self._others + prior[self._code, 0]) / (n_other_rounds + PRIOR_ROUNDS)
        return table, left_out / table[self._code, self._action]


def _smooth_counts(
    values: np.ndarray, code: np.ndarray, action: np.ndarray, n_logged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expected counts per bin and action, and each round's count in its own bin without itself.

    The model is value = location[a] + scale[a] * noise, with one noise distribution of any shape.
    """
    n_same_action = n_logged[action]
    location = np.bincount(action, values, len(n_logged)) / np.maximum(n_logged, 1)
    residual = values - location[action]
    squares = np.bincount(action, residual**2, len(n_logged))
    freedom = np.maximum(n_logged - 1, 0)
    variance = squares.sum() / freedom.sum()
    scale = np.sqrt((squares + PRIOR_SPREAD_ROUNDS * variance) / (freedom + PRIOR_SPREAD_ROUNDS))

    levels = np.linspace(0, 1, 101)
    noise = np.quantile((residual / scale[action])[n_same_action > 1], levels)
    edges = np.concatenate([[-np.inf], bin_edges(values), [np.inf]])
    cdf = np.interp((edges[:, None] - location) / scale, noise, levels)
    left_out_location = location[action] - residual / np.maximum(n_same_action - 1, 1)
    bin_bounds = (edges[[code, code + 1]] - left_out_location) / scale[action]
    low, high = np.interp(bin_bounds, noise, levels)
    return np.diff(cdf, axis=0) * n_logged, (high - low) * (n_same_action - 1)
