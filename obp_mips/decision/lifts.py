"""Paired intervals: for a lift over the logging policy, and for the difference of two policies."""

from __future__ import annotations

import math

import numpy as np

from ..estimation.conclude import Finding
from ..estimation.engine import Outcome
from ..estimation.score import linear_part
from ..inference.interval import Interval, t_quantile
from ..inference.tally import REWARD, Tally
from ..numerics.moments import Moments


def logged(tally: Tally, alpha: float) -> Interval:
    """The logging policy's own value: the mean reward, with Student's interval."""
    value, moments = tally.mean(REWARD), tally.moments
    std_error = tally.std_error(REWARD)
    margin = t_quantile(alpha, moments.n_units) * std_error
    return Interval(value, value - margin, value + margin, std_error)


def sampling_error(found: Finding) -> float:
    """The standard error of the lift, without any allowance."""
    gradient = found.point.gradient.copy()
    gradient[REWARD] -= 1
    return found.tally.moments.std_error(gradient)


def lift(found: Finding, alpha: float) -> Interval:
    base = logged(found.tally, alpha)
    std_error = math.sqrt(sampling_error(found) ** 2 + _unpaired_variance(found))
    return difference(found.centred, base, std_error).at(found.point.value - base.value)


def within_reach(gap: Interval, found: Finding, alpha: float) -> Interval:
    """No policy earns less than the least reward, or more than the greatest."""
    base, (low, high) = logged(found.tally, alpha), found.tally.reward_range
    lower = max(gap.lower, min(low, found.interval.lower) - base.upper)
    upper = min(gap.upper, max(high, found.interval.upper) - base.lower)
    return Interval(gap.value, lower, upper, gap.std_error)


def between(first: Finding, second: Finding, joint: Moments, places: tuple[int, int]) -> Interval:
    """`places` are the two findings' places in `joint`."""
    pair = [linear_part(first.point.gradient), -linear_part(second.point.gradient)]
    gradient = np.zeros(len(joint.mean)).reshape(-1, len(pair[0]))
    gradient[list(places)] = pair
    variance = joint.std_error(gradient.ravel()) ** 2
    variance += _unpaired_variance(first) + _unpaired_variance(second)
    gap = difference(first.centred, second.centred, math.sqrt(variance))
    return gap.at(first.point.value - second.point.value)


def allowing_for_unsupported(gap: Interval, outcome: Outcome, sign: int = 1) -> Interval:
    """What the log cannot show may earn any reward in its range. Pairing does not cancel it."""
    mass, value = outcome.review.diagnostics.unsupported_mass, outcome.headline.point.value
    if outcome.headline.is_adaptive:
        return gap
    for reward in outcome.headline.tally.reward_range:
        gap = gap.allowing_for(sign * mass * (reward - value))
    return gap


def _unpaired_variance(found: Finding) -> float:
    """What estimating the weights adds, which pairing does not cancel."""
    whole, own = found.centred.std_error, found.point.std_error
    return max(0.0, whole**2 - own**2) if math.isfinite(whole) else math.inf


def difference(first: Interval, second: Interval, std_error: float) -> Interval:
    """`first` less `second`, whose paired standard error is `std_error`.

    Each end combines the two margins that bear on it as if they were independent (Zou and Donner,
    2008), and then narrows as pairing narrows the standard error.
    """
    value = first.value - second.value
    if not math.isfinite(std_error + first.lower + second.lower):
        return Interval(value, -math.inf, math.inf, math.inf)
    unpaired = math.hypot(first.std_error, second.std_error)
    pairing = std_error / unpaired if unpaired > 0 else 1.0
    below = pairing * math.hypot(first.value - first.lower, second.upper - second.value)
    above = pairing * math.hypot(first.upper - first.value, second.value - second.lower)
    return Interval(value, value - below, value + above, std_error)
