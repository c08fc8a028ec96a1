"""All that an estimate needs to know about its rounds, in a form that merges across parts."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..moments import Moments
from ..parallel import in_lanes

# The rows of `Terms.columns`. The first four are all that a value or a lift depends on.
DIRECT, TERM, WEIGHT, REWARD, OUTCOME, OUTCOME_SQUARED, WEIGHTED_SIZE = range(7)
HEAVIEST_KEPT = 1000
ROWS_PER_BLOCK = 2**15


@dataclass(frozen=True)
class Terms:
    """Per round: the estimate averages `direct + weight * (reward - fitted)`.

    `direct` and `fitted` come from a reward model, and are zero without one.
    """

    weight: np.ndarray
    reward: np.ndarray
    direct: np.ndarray | None = None
    fitted: np.ndarray | None = None

    def columns(self, rows: slice = slice(None)) -> np.ndarray:
        weight, reward = self.weight[rows], self.reward[rows]
        out = np.empty((7, len(weight)))
        out[DIRECT] = 0 if self.direct is None else self.direct[rows]
        out[WEIGHT], out[REWARD] = weight, reward
        out[OUTCOME] = reward if self.fitted is None else reward - self.fitted[rows]
        np.multiply(weight, out[OUTCOME], out=out[TERM])
        np.square(out[OUTCOME], out=out[OUTCOME_SQUARED])
        np.multiply(weight, np.abs(reward), out=out[WEIGHTED_SIZE])
        return out

    def round_rewards(self, normalized: bool, value: float) -> np.ndarray:
        """Per-round terms with mean `value`. Shrinkage shifts them, so their spread is honest."""
        out = self.weight * (self.reward if self.fitted is None else self.reward - self.fitted)
        if normalized:
            out /= self.weight.mean()
        if self.direct is not None:
            out += self.direct
            out += value - out.mean()
        return out

    def tally(self) -> Tally:
        def of(rows: slice) -> Tally:
            columns = self.columns(rows)
            outcome, nonzero = columns[OUTCOME], int(np.count_nonzero(columns[REWARD] != 0))
            return Tally(Moments.of(columns), np.empty(0), outcome.min(), outcome.max(), nonzero)

        lanes = in_lanes(len(self.weight), ROWS_PER_BLOCK, lambda lane: list(map(of, lane)))
        total = reduce(operator.add, (tally for lane in lanes for tally in lane))
        return replace(total, heaviest=_heaviest(self.weight))


@dataclass(frozen=True)
class Tally:
    moments: Moments
    heaviest: np.ndarray  # The largest weights, in no order.
    lowest_outcome: float
    highest_outcome: float
    n_nonzero_rewards: int

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.moments + other.moments,
            _heaviest(np.concatenate([self.heaviest, other.heaviest])),
            min(self.lowest_outcome, other.lowest_outcome),
            max(self.highest_outcome, other.highest_outcome),
            self.n_nonzero_rewards + other.n_nonzero_rewards,
        )

    @property
    def count(self) -> int:
        return self.moments.count

    def mean(self, column: int) -> float:
        return float(self.moments.mean[column])

    def covariance(self, first: int, second: int) -> float:
        return float(self.moments.scatter[first, second]) / self.count

    def mean_product(self, first: int, second: int) -> float:
        return self.covariance(first, second) + self.mean(first) * self.mean(second)

    def effective_count(self, column: int) -> float:
        """Kish's effective number of rounds, for a non-negative column."""
        squares = self.mean_product(column, column)
        return self.count * self.mean(column) ** 2 / squares if squares > 0 else 0.0


def _heaviest(weights: np.ndarray) -> np.ndarray:
    if len(weights) > 16 * HEAVIEST_KEPT:
        # The maxima of equal chunks give a floor that discards most weights without a sort.
        chunks = weights[: len(weights) // HEAVIEST_KEPT * HEAVIEST_KEPT]
        floor = chunks.reshape(-1, HEAVIEST_KEPT).max(axis=0).min()
        weights = np.concatenate([weights[weights > floor], np.full(HEAVIEST_KEPT, floor)])
    cut = len(weights) - HEAVIEST_KEPT
    return (np.partition(weights, cut)[cut:] if cut > 0 else weights).copy()
