"""When an interval amounts to "better" or "worse", and when it must not be believed."""

from __future__ import annotations

from ..estimation.conclude import Evaluation
from ..inference.interval import Interval
from ..inference.sums import CONTROL

SAME = "it shows just what the logging policy showed"
NO_CONTROL = "it has no rounds of the control arm"
UNCONFIRMED = "items differ in ways that their features miss, and IPS cannot confirm the lift"


def verdict(gap: Interval, doubt: str, evaluation: Evaluation) -> tuple[str, str]:
    """The verdict and its reason."""
    if doubt:
        return "cannot tell", doubt
    # Rounding error must not make a policy differ from itself.
    rounding = 1e-12 * max(map(abs, evaluation.headline.sums.reward_range))
    if gap.lower > rounding:
        return "better", "the whole interval of the lift is above zero"
    if gap.upper < -rounding:
        return "worse", "the whole interval of the lift is below zero"
    return "cannot tell", evaluation.headline.reason or "the interval of the lift includes zero"


def is_logging_policy(evaluation: Evaluation) -> bool:
    """Whether every item's weight is 1, so that any lift is a model's noise."""
    if evaluation.check is None:
        return False
    sums = evaluation.check.sums
    if (
        CONTROL[0] in sums.names and sums.mean(CONTROL[0]) < 1
    ):  # The arms' mixture is not the control.
        return False
    return abs(sums.mean("weight") - 1) < 1e-3 and sums.heaviest.max() < 1 + 1e-6


def agree(gap: Interval, other: Interval) -> bool:
    """Whether `other` excludes zero on the side of `gap`."""
    return other.lower > 0 if gap.value > 0 else other.upper < 0
