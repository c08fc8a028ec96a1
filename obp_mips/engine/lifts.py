"""Paired intervals: for a lift over the logging policy, and for the difference of two policies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..alerts import Alert
from ..intervals.interval import Interval, student
from ..intervals.sums import Sums, combined
from .protocol import Conclusion


def logged(sums: Sums, alpha: float) -> Interval:
    """The logging policy's own value: the mean reward, or that of an A/B test's control."""
    return student(sums, *sums.baseline, alpha)


def sampling_error(conclusion: Conclusion) -> float:
    """The standard error of the lift, without any allowance."""
    sums = conclusion.sums
    return sums.std_error(combined((1, conclusion.gradient), (-1, sums.baseline[1])))


def lift(conclusion: Conclusion, alpha: float, unsupported: float = 0.0) -> Interval:
    """Return the interval of the target's value less the logging policy's.

    The `unsupported` share of its choices may earn any reward in the log's range.
    """
    base = logged(conclusion.sums, alpha)
    low, high = conclusion.sums.reward_range
    std_error = math.sqrt(sampling_error(conclusion) ** 2 + _unpaired_variance(conclusion))
    gap = difference(conclusion.centred, base, std_error)
    gap = _allowing_for(gap, conclusion, unsupported).at(conclusion.value - base.value)
    lower = max(gap.lower, min(low, conclusion.interval.lower) - base.upper)
    upper = min(gap.upper, max(high, conclusion.interval.upper) - base.lower)
    return Interval(gap.value, lower, upper, gap.std_error)


def reach(alert: Alert, conclusion: Conclusion) -> tuple[float, float]:
    """How far a fault can move a lift, down and up.

    Weights that are off by a share move it by up to that share of the larger of the two values,
    each taken from the least reward.
    """
    if math.isinf(alert.error):
        return -math.inf, math.inf
    sums = conclusion.sums
    bias = alert.error * (max(conclusion.value, sums.baseline[0]) - sums.reward_range[0])
    return min((-bias, *alert.shifts)), max((bias, *alert.shifts))


def grave(alerts: Sequence[Alert], conclusion: Conclusion) -> list[Alert]:
    """Return the `alerts` whose fault could move the value by more than its interval's width."""
    doubts = ((alert, reach(alert, conclusion)) for alert in alerts if alert.doubt)
    return [alert for alert, (low, high) in doubts if high - low >= conclusion.interval.width]


def relative(gap: Interval, conclusion: Conclusion, alpha: float) -> Interval | None:
    """The lift `gap` as a share of the logged value, or None if that may be 0.

    The ends are the shares p at which the interval of lift - p |logged| just reaches 0 (Fieller,
    1954), with each of the lift's margins in place of a normal one.
    """
    sums, base = conclusion.sums, logged(conclusion.sums, alpha)
    if base.lower <= 0 <= base.upper:
        return None
    size, noise = abs(base.value), base.upper - base.value
    if not 0 < gap.std_error < math.inf or not math.isfinite(gap.lower):
        return gap.times(1 / size)
    variance = sums.std_error(conclusion.gradient) ** 2 - sampling_error(conclusion) ** 2
    covariance = math.copysign(1, base.value) * (variance - base.std_error**2) / 2
    correlation = min(1, max(-1, covariance / (gap.std_error * base.std_error or math.inf)))

    centre = min(max(conclusion.centred.value - base.value, gap.lower), gap.upper)

    def end(side: int, margin: float) -> float:
        a, b = size**2 - noise**2, centre * size - correlation * margin * noise
        return (b + side * math.sqrt(max(0.0, b**2 - a * (centre**2 - margin**2)))) / a

    share = gap.value / size
    lower = min(share, end(-1, centre - gap.lower))
    upper = max(share, end(1, gap.upper - centre))
    if sums.reward_range[0] >= 0:  # Then no value is below 0.
        lower = max(lower, min(share, -1))
    spread = gap.std_error**2 - 2 * share * covariance + (share * base.std_error) ** 2
    return Interval(share, lower, upper, math.sqrt(max(0, spread)) / size)


def joint_covariance(conclusions: Sequence[Conclusion], joint: Any) -> np.ndarray:
    """Return the covariance of several targets' lifts.

    Any variance beyond the rounds' noise is taken to be independent between the targets.
    """
    sums = conclusions[0].sums
    if sums.moments.n_units < 2:
        return np.diag(np.full(len(conclusions), np.inf))
    baseline = {(sums.key, name): slope for name, slope in sums.baseline[1].items()}
    gradients = ({(c.sums.key, k): v for k, v in c.gradient.items()} for c in conclusions)
    covariance = joint.error_covariance(*(combined((1, one), (-1, baseline)) for one in gradients))
    return covariance + np.diag([_unpaired_variance(one) for one in conclusions])


def between(
    one: Conclusion, other: Conclusion, variance: float, unsupported: Sequence[float]
) -> Interval:
    """One target's value less the other's. `unsupported` has the mass of each."""
    gap = difference(one.centred, other.centred, math.sqrt(max(0.0, variance)))
    gap = _allowing_for(_allowing_for(gap, one, unsupported[0]), other, unsupported[1], -1)
    return gap.at(one.value - other.value)


def _allowing_for(
    gap: Interval, conclusion: Conclusion, unsupported: float, sign: int = 1
) -> Interval:
    """Widen a difference for the conclusion's biases, and for its `unsupported` choices."""
    if not conclusion.allows_for_bias:
        for reward in conclusion.sums.reward_range:
            gap = gap.allowing_for(sign * unsupported * (reward - conclusion.value))
    for bias in conclusion.all_biases:
        gap = gap.allowing_for(sign * bias)
    return gap


def _unpaired_variance(conclusion: Conclusion) -> float:
    """Return the variance that the interval has beyond the rounds' own noise."""
    whole = conclusion.centred.std_error
    return max(0.0, whole**2 - conclusion.sampling_error**2) if math.isfinite(whole) else math.inf


def difference(first: Interval, second: Interval, std_error: float) -> Interval:
    """`first` less `second`, whose paired standard error is `std_error`.

    Each end combines the two margins that bear on it as if they were independent (Zou and Donner,
    2008), and then narrows as pairing narrows the standard error.
    """
    value = first.value - second.value
    if not all(map(math.isfinite, (std_error, first.lower, second.lower))):
        return Interval(value, -math.inf, math.inf, math.inf)
    unpaired = math.hypot(first.std_error, second.std_error)
    pairing = std_error / unpaired if unpaired > 0 else 1.0
    below = pairing * math.hypot(first.value - first.lower, second.upper - second.value)
    above = pairing * math.hypot(first.upper - first.value, second.value - second.lower)
    return Interval(value, value - below, value + above, std_error)
