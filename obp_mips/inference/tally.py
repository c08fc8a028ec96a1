"""All that an estimate needs to know about its rounds, in a form that merges across parts."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..numerics.moments import Moments
from ..numerics.threads import in_lanes, kernel

# The rows of `Terms.columns`. The first N_LINEAR are all that a value or a lift depends on.
DIRECT, TERM, WEIGHT, REWARD, OUTCOME, OUTCOME_SQUARED, WEIGHTED_SIZE = range(7)
N_LINEAR, N_COLUMNS = 4, 7
HEAVIEST_KEPT = 1000
ROWS_PER_BLOCK = 2**15


@dataclass(frozen=True)
class Terms:
    """Per round: the estimate averages `direct + weight * (reward - fitted)`.

    `direct` and `fitted` come from a reward model, and are zero without one. `group` is the log's.
    """

    weight: np.ndarray
    reward: np.ndarray
    direct: np.ndarray | None = None
    fitted: np.ndarray | None = None
    group: np.ndarray | None = None
    further: np.ndarray | None = None  # An estimator's own columns, to follow the usual ones.
    exposure: np.ndarray | None = None  # If slots are pooled, how much of a round each one is.

    def columns(self, rows: slice = slice(None)) -> np.ndarray:
        weight = self.weight[rows]
        out, none = (
            np.empty((N_COLUMNS, len(weight))),
            np.zeros(len(weight) * (self.direct is None)),
        )
        modelled = (none if part is None else part[rows] for part in (self.direct, self.fitted))
        _fill(weight, self.reward[rows], *modelled, out)
        if self.exposure is not None:
            out[WEIGHT] *= self.exposure[rows]
        return out if self.further is None else np.vstack([out, self.further[:, rows]])

    def round_rewards(self, normalized: bool, value: float) -> np.ndarray:
        """Per-round terms with mean `value`. Shrinkage shifts them, so their spread is honest."""
        out = self.weight * (self.reward if self.fitted is None else self.reward - self.fitted)
        if normalized and self.weight.any():
            out /= self.weight.mean()
        if self.direct is not None:
            out += self.direct
            out += value - out.mean()
        return out

    def tally(self) -> Tally:
        def of(rows: slice) -> Tally:
            columns = self.columns(rows)
            outcome, nonzero = columns[OUTCOME], int(np.count_nonzero(columns[REWARD] != 0))
            ends = outcome.min(), outcome.max()
            rewards = (
                ends if self.fitted is None else (columns[REWARD].min(), columns[REWARD].max())
            )
            moments = Moments.of(columns, None if self.group is None else self.group[rows])
            return Tally(moments, np.empty(0), *ends, rewards, nonzero)

        size = ROWS_PER_BLOCK * (1 if self.group is None else 8)  # Sums by group are large.
        lanes = in_lanes(len(self.weight), size, lambda lane: reduce(operator.add, map(of, lane)))
        return replace(reduce(operator.add, lanes), heaviest=_heaviest(self.weight))


@dataclass(frozen=True)
class Tally:
    moments: Moments
    heaviest: np.ndarray  # The largest weights, in no order.
    lowest_outcome: float
    highest_outcome: float
    reward_range: tuple[float, float]
    n_nonzero_rewards: int

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.moments + other.moments,
            _heaviest(np.concatenate([self.heaviest, other.heaviest])),
            min(self.lowest_outcome, other.lowest_outcome),
            max(self.highest_outcome, other.highest_outcome),
            (
                min(*self.reward_range, *other.reward_range),
                max(*self.reward_range, *other.reward_range),
            ),
            self.n_nonzero_rewards + other.n_nonzero_rewards,
        )

    def scaled(self, factor: float) -> Tally:
        return self if factor == 1 else replace(self, moments=self.moments.scaled(factor))

    @property
    def count(self) -> int:
        return self.moments.count

    def mean(self, column: int) -> float:
        return float(self.moments.mean[column])

    def std_error(self, column: int) -> float:
        return self.moments.std_error(np.eye(len(self.moments.mean))[column])

    def covariance(self, first: int, second: int) -> float:
        return float(self.moments.scatter[first, second]) / self.count

    def mean_product(self, first: int, second: int) -> float:
        return self.covariance(first, second) + self.mean(first) * self.mean(second)

    def design_effect(self, column: int) -> float:
        """How many rounds count as one, for a column or for the weighted outcomes if more."""
        return max(self.moments.design_effect(column), self.moments.design_effect(TERM))

    def effective_count(self, column: int) -> float:
        """Kish's effective number of independent rounds, for a non-negative column."""
        squares = self.mean_product(column, column) * self.design_effect(column)
        return self.count * self.mean(column) ** 2 / squares if squares > 0 else 0.0


@kernel
def _fill(
    weight: np.ndarray, reward: np.ndarray, direct: np.ndarray, fitted: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(weight)):
        outcome = reward[i] - fitted[i]
        out[DIRECT, i], out[WEIGHT, i], out[REWARD, i] = direct[i], weight[i], reward[i]
        out[TERM, i], out[WEIGHTED_SIZE, i] = weight[i] * outcome, weight[i] * abs(reward[i])
        out[OUTCOME, i], out[OUTCOME_SQUARED, i] = outcome, outcome * outcome


def _heaviest(weights: np.ndarray) -> np.ndarray:
    if len(weights) > 16 * HEAVIEST_KEPT:
        # The maxima of equal chunks give a floor that discards most weights without a sort.
        chunks = weights[: len(weights) // HEAVIEST_KEPT * HEAVIEST_KEPT]
        floor = chunks.reshape(-1, HEAVIEST_KEPT).max(axis=0).min()
        weights = np.concatenate([weights[weights > floor], np.full(HEAVIEST_KEPT, floor)])
    cut = len(weights) - HEAVIEST_KEPT
    return (np.partition(weights, cut)[cut:] if cut > 0 else weights).copy()
