"""From a tally to a value and an interval. See docs/intervals.md for the measured coverage."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from .tally import DIRECT, OUTCOME, OUTCOME_SQUARED, REWARD, TERM, WEIGHT, Tally


@dataclass(frozen=True)
class Point:
    """An estimator's value, as a function of a tally.

    `centre` is the value before any shrinkage. The gradient, in the tally's means, and the
    standard error are those of `centre`.
    """

    value: float
    centre: float
    gradient: np.ndarray
    std_error: float
    self_normalized: bool

    @classmethod
    def of(cls, tally: Tally, self_normalized: bool, shrinks: bool = False) -> Point:
        """With no weight to normalize by, the value is arbitrary and its error infinite."""
        mean_weight, direct, term = (tally.mean(column) for column in (WEIGHT, DIRECT, TERM))
        defined = mean_weight > 0 or not self_normalized
        scale = 1 / mean_weight if self_normalized and defined else 1.0
        gradient = np.zeros(len(tally.moments.mean))
        gradient[TERM] = scale
        if self_normalized:
            gradient[WEIGHT] = -term * scale**2
        centre = direct + scale * term
        if shrinks and (signal := (scale * term) ** 2) > 0:
            # Under a right model this about halves the term's squared error. Under a wrong one,
            # it adds at most a quarter.
            scale *= signal / (signal + _trust(tally) * tally.moments.std_error(gradient) ** 2)
        gradient[DIRECT] = 1
        std_error = tally.moments.std_error(gradient) if defined else math.inf
        return cls(direct + scale * term, centre, gradient, std_error, self_normalized)


def _trust(tally: Tally) -> float:
    """From 0, if the reward model explains nothing on held-out rounds, to 1 at an R^2 of 0.5."""
    explained = 1 - tally.covariance(OUTCOME, OUTCOME) / (tally.covariance(REWARD, REWARD) or 1)
    return min(1.0, max(0.0, 2 * explained)) ** 2


@dataclass(frozen=True)
class Interval:
    value: float
    lower: float
    upper: float
    std_error: float

    def allowing_for(self, bias: float) -> Interval:
        """Extend one end, for an estimate that may be short of the truth by `bias`."""
        return replace(self, lower=self.lower + min(bias, 0), upper=self.upper + max(bias, 0))

    def reaching(self, other: Interval) -> Interval:
        return replace(self, lower=min(self.lower, other.lower), upper=max(self.upper, other.upper))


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
    missed = max(0.0, 1 - mean_weight)
    typical = tally.mean_product(TERM, WEIGHT) / tally.mean_product(WEIGHT, WEIGHT)
    origin = 0.0
    if point.self_normalized:
        origin = tally.mean(TERM) / mean_weight
        heaviest, missed = heaviest / (mean_weight + heaviest), missed / (mean_weight + missed)
    spread = math.sqrt(tally.covariance(OUTCOME, OUTCOME))

    def margin(side: int) -> float:
        # A rare reward, such as a click, moves the estimate by far more than one `spread`.
        rare = heaviest * max(0.0, _reach(tally, side) - spread)
        # Missing weight may be spread over several rounds, so it gets a less extreme outcome.
        outcomes = typical + side * spread * np.array([1, 0.5])
        outcomes = np.clip(outcomes, tally.lowest_outcome, tally.highest_outcome)
        unseen = (side * (outcomes - origin) * [heaviest, missed]).max()
        return rare + t_quantile(alpha, n_units) * math.hypot(std_error, max(unseen, rare))

    lower, upper = point.centre - margin(-1), point.centre + margin(+1)
    return Interval(point.value, min(lower, point.value), max(upper, point.value), std_error)


def difference(first: Interval, second: Interval, std_error: float) -> Interval:
    """`first` less `second`, whose paired standard error is `std_error`.

    Each end combines the two margins that bear on it as if they were independent (Zou and Donner,
    2008), and then narrows as pairing narrows the standard error.
    """
    value = first.value - second.value
    if not math.isfinite(std_error):
        return Interval(value, -math.inf, math.inf, std_error)
    unpaired = math.hypot(first.std_error, second.std_error)
    pairing = std_error / unpaired if unpaired > 0 else 1.0
    below = pairing * math.hypot(first.value - first.lower, second.upper - second.value)
    above = pairing * math.hypot(first.upper - first.value, second.value - second.lower)
    return Interval(value, value - below, value + above, std_error)


def _reach(tally: Tally, side: int) -> float:
    """How far the rare outcomes on one side lie from the mean: third moment over second."""
    mean, low, high = tally.mean(OUTCOME), tally.lowest_outcome, tally.highest_outcome
    if low == high:
        # Nothing shows the scale. A log of all 0 or all 1 is taken to be of clicks.
        return float(high == (0 if side > 0 else 1))
    variance = tally.covariance(OUTCOME, OUTCOME)
    skew = tally.covariance(OUTCOME, OUTCOME_SQUARED) / variance - 2 * mean
    return min(side * skew, high - mean if side > 0 else mean - low)
