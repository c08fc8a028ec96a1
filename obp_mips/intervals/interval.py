"""From sums to an interval. See docs/evidence.md for the measured coverage."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from .sums import Gradient, Sums


@dataclass(frozen=True)
class Interval:
    value: float
    lower: float
    upper: float
    std_error: float

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def holds(self, number: float) -> bool:
        return self.lower <= number <= self.upper

    def allowing_for(self, bias: float) -> Interval:
        """Extend one end, for an estimate that may be short of the truth by `bias`."""
        return replace(self, lower=self.lower + min(bias, 0), upper=self.upper + max(bias, 0))

    def at(self, value: float) -> Interval:
        """Return the same interval for another estimate, extended to hold it if need be."""
        return Interval(value, min(self.lower, value), max(self.upper, value), self.std_error)

    def within(self, low: float, high: float) -> Interval:
        value, lower, upper = np.clip([self.value, self.lower, self.upper], low, high).tolist()
        return Interval(value, lower, upper, self.std_error)

    def times(self, factor: float) -> Interval:
        return Interval(*(factor * number for number in vars(self).values()))

    def reaching(self, other: Interval) -> Interval:
        return replace(self, lower=min(self.lower, other.lower), upper=max(self.upper, other.upper))


def t_quantile(alpha: float, n_units: int) -> float:
    return float(stdtrit(n_units - 1, 1 - alpha / 2)) if n_units > 1 else math.inf


def student(sums: Sums, value: float, gradient: Gradient, alpha: float) -> Interval:
    """Return Student's interval for a function of the means with this value and gradient."""
    std_error = sums.std_error(gradient)
    margin = t_quantile(alpha, sums.moments.n_units) * std_error
    return Interval(value, value - margin, value + margin, std_error)


def weighted_mean(sums: Sums, normalized: bool) -> tuple[float, Gradient]:
    """Return the weighted estimate and its gradient.

    It is mean direct + mean term or, if `normalized`, mean direct + sum term / sum weight.
    """
    weight, term = sums.mean("weight"), sums.mean("term")
    if not (normalized and weight > 0):
        return sums.mean("direct") + term, {"direct": 1, "term": 1}
    gradient = {"direct": 1, "term": 1 / weight, "weight": -term / weight**2}
    return sums.mean("direct") + term / weight, gradient


def weighted_interval(sums: Sums, normalized: bool, alpha: float, variance: float = 0) -> Interval:
    """Return Student's interval of `weighted_mean`, widened by a round that the log may lack.

    With heavy-tailed weights, a log that happens to lack its heaviest round gives both a wrong
    estimate and a small standard error. So each side's variance includes one more round: as heavy
    as the heaviest seen or, if more, as all the weight by which the mean falls short of 1. Where
    a cluster's rounds are weighted alike, that round is a cluster.

    `variance` is what estimating the weights adds.
    """
    value, gradient = weighted_mean(sums, normalized)
    std_error = math.sqrt(sums.std_error(gradient) ** 2 + variance)
    n_units = sums.moments.n_units
    mean_weight = sums.mean("weight")
    if n_units < 2 or mean_weight == 0:
        return Interval(value, -math.inf, math.inf, math.inf if normalized else std_error)

    # The missed round's share of the total weight, in each of the two cases.
    heaviest = float(sums.heaviest.max()) * sums.design_effect("weight") * sums.thinning()
    heaviest /= sums.count
    missed = max(0.0, 1 - mean_weight)
    typical = sums.mean_product("term", "weight") / sums.mean_product("weight", "weight")
    origin = 0.0
    if normalized:
        origin = sums.mean("term") / mean_weight
        heaviest /= mean_weight + heaviest
        missed /= mean_weight + missed
    spread = math.sqrt(sums.covariance("residual", "residual"))

    def margin(side: int) -> float:
        # A rare reward, such as a click, moves the estimate by far more than one `spread`.
        rare = heaviest * max(0.0, _rare_residual(sums, side) - spread)
        # Missing weight may be spread over several rounds, so it gets a less extreme residual.
        residuals = typical + side * spread * np.array([1, 0.5])
        residuals = np.clip(residuals, *sums.residual_range)
        unseen = (side * (residuals - origin) * [heaviest, missed]).max()
        return rare + t_quantile(alpha, n_units) * math.hypot(std_error, max(unseen, rare))

    return Interval(value, value - margin(-1), value + margin(+1), std_error)


def _rare_residual(sums: Sums, side: int) -> float:
    """Return how far one side's rare residuals are from the mean: third moment over second."""
    low, high = sums.residual_range
    if low == high:
        # Nothing shows the scale. A log of all 0 or all 1 is taken to be of clicks.
        return float(high == (0 if side > 0 else 1))
    mean = sums.mean("residual")
    variance = sums.covariance("residual", "residual")
    skew = sums.covariance("residual", "residual squared") / variance - 2 * mean
    return min(side * skew, high - mean if side > 0 else mean - low)
