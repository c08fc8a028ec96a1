"""From a tally to an interval. See docs/intervals.md for the measured coverage."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from .point import Point
from .tally import OUTCOME, OUTCOME_SQUARED, TERM, WEIGHT, Tally


@dataclass(frozen=True)
class Interval:
    value: float
    lower: float
    upper: float
    std_error: float

    def allowing_for(self, bias: float) -> Interval:
        """Extend one end, for an estimate that may be short of the truth by `bias`."""
        return replace(self, lower=self.lower + min(bias, 0), upper=self.upper + max(bias, 0))

    def at(self, value: float) -> Interval:
        """The same interval for another estimate, extended to hold it if need be."""
        return Interval(value, min(self.lower, value), max(self.upper, value), self.std_error)

    def times(self, factor: float) -> Interval:
        return Interval(*(factor * number for number in vars(self).values()))

    def reaching(self, other: Interval) -> Interval:
        return replace(self, lower=min(self.lower, other.lower), upper=max(self.upper, other.upper))


@dataclass(frozen=True)
class Assessment:
    """A value, its interval before any shrinkage, and what they rest on."""

    point: Point
    centred: Interval
    rests_on: str
    is_unexplained: bool = False  # Neither the logged items nor the model can speak for it.
    has_direct_effect: bool = False  # By the adaptive estimator's evidence.

    @property
    def interval(self) -> Interval:
        return self.centred.at(self.point.value)


def t_quantile(alpha: float, n_units: int) -> float:
    return float(stdtrit(n_units - 1, 1 - alpha / 2)) if n_units > 1 else math.inf


def interval(tally: Tally, point: Point, alpha: float, std_error: float) -> Interval:
    """Student's interval, widened on each side by the round that the log may have missed.

    With heavy-tailed weights, a log that happens to lack its heaviest round gives both a wrong
    estimate and a small standard error. So each side's variance includes one more round: as heavy
    as the heaviest seen or, if more, as all the weight by which the mean falls short of 1. Where
    a cluster's rounds are weighted alike, that round is a cluster.

    The interval's value is the point's `centre`.
    """
    n_units = tally.moments.n_units
    if n_units < 2 or tally.mean(WEIGHT) == 0:
        return Interval(point.centre, -math.inf, math.inf, std_error)
    count, mean_weight = tally.count, tally.mean(WEIGHT)
    heaviest = float(tally.heaviest.max()) * tally.moments.design_effect(WEIGHT) / count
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

    return Interval(point.centre, point.centre - margin(-1), point.centre + margin(+1), std_error)


def _reach(tally: Tally, side: int) -> float:
    """How far the rare outcomes on one side lie from the mean: third moment over second."""
    mean, low, high = tally.mean(OUTCOME), tally.lowest_outcome, tally.highest_outcome
    if low == high:
        # Nothing shows the scale. A log of all 0 or all 1 is taken to be of clicks.
        return float(high == (0 if side > 0 else 1))
    variance = tally.covariance(OUTCOME, OUTCOME)
    skew = tally.covariance(OUTCOME, OUTCOME_SQUARED) / variance - 2 * mean
    return min(side * skew, high - mean if side > 0 else mean - low)
