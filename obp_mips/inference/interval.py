"""From a tally to a value and an interval. See docs/intervals.md for the measured coverage."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .tally import DIRECT, OUTCOME, OUTCOME_SQUARED, TERM, WEIGHT, Tally


@dataclass(frozen=True)
class Point:
    """The value `mean(direct) + scale * mean(term)`, and its gradient in the tally's means."""

    value: float
    scale: float
    gradient: np.ndarray
    std_error: float
    self_normalized: bool

    @classmethod
    def of(cls, tally: Tally, self_normalized: bool) -> Point:
        """With no weight to normalize by, the value is arbitrary and its error infinite."""
        mean_weight = tally.mean(WEIGHT)
        defined = mean_weight > 0 or not self_normalized
        scale = 1 / mean_weight if self_normalized and defined else 1.0
        gradient = np.zeros(len(tally.moments.mean))
        gradient[DIRECT], gradient[TERM] = 1, scale
        if self_normalized:
            gradient[WEIGHT] = -tally.mean(TERM) * scale**2
        std_error = tally.moments.std_error(gradient) if defined else math.inf
        value = tally.mean(DIRECT) + scale * tally.mean(TERM)
        return cls(value, scale, gradient, std_error, self_normalized)


@dataclass(frozen=True)
class Interval:
    value: float
    lower: float
    upper: float
    std_error: float


def t_quantile(alpha: float, n_units: int) -> float:
    return float(stdtrit(n_units - 1, 1 - alpha / 2)) if n_units > 1 else math.inf


def interval(tally: Tally, point: Point, alpha: float, std_error: float, n_units: int) -> Interval:
    """Student's interval, widened on each side by the round that the log may have missed.

    With heavy-tailed weights, a log that happens to lack its heaviest round gives both a wrong
    estimate and a small standard error. So each side's variance includes one more round: as heavy
    as the heaviest seen or, if more, as all the weight by which the mean falls short of 1.
    """
    if n_units < 2 or tally.mean(WEIGHT) == 0:
        return Interval(point.value, -math.inf, math.inf, std_error)
    count, mean_weight = tally.count, tally.mean(WEIGHT)
    heaviest = float(tally.heaviest.max()) / count
    missed = max(heaviest, 1 - mean_weight)
    typical = tally.mean_product(TERM, WEIGHT) / tally.mean_product(WEIGHT, WEIGHT)
    origin = 0.0
    if point.self_normalized:
        origin = tally.mean(TERM) / mean_weight
        heaviest, missed = heaviest / (mean_weight + heaviest), missed / (mean_weight + missed)
    spread = math.sqrt(tally.covariance(OUTCOME, OUTCOME))

    def margin(side: int) -> float:
        # A rare reward, such as a click, moves the estimate by far more than one `spread`.
        rare = heaviest * max(0.0, _reach(tally, side) - spread)
        outcome = np.clip(typical + side * spread, tally.lowest_outcome, tally.highest_outcome)
        unseen = missed * max(0.0, side * (outcome - origin))
        return rare + t_quantile(alpha, n_units) * math.hypot(std_error, max(unseen, rare))

    return Interval(point.value, point.value - margin(-1), point.value + margin(+1), std_error)


def _reach(tally: Tally, side: int) -> float:
    """How far the rare outcomes on one side lie from the mean: third moment over second."""
    mean, low, high = tally.mean(OUTCOME), tally.lowest_outcome, tally.highest_outcome
    if low == high:
        # Nothing shows the scale. A log of all 0 or all 1 is taken to be of clicks.
        return float(high == (0 if side > 0 else 1))
    variance = tally.covariance(OUTCOME, OUTCOME)
    skew = tally.covariance(OUTCOME, OUTCOME_SQUARED) / variance - 2 * mean
    return min(side * skew, high - mean if side > 0 else mean - low)
