"""When an interval amounts to "better" or "worse", and when it must not be believed."""

from __future__ import annotations

from ..estimation.conclude import Finding
from ..inference.diagnostics import (
    MAX_MEAN_WEIGHT_GAP,
    MIN_EFFECTIVE_SIZE,
    MIN_MEAN_WEIGHT_GAP,
    Diagnostics,
)
from ..inference.interval import Interval
from ..inference.tally import WEIGHT

MAX_UNSUPPORTED_MASS = 0.05
UNEXPLAINED = "the log holds too few rounds of its items, and the model cannot stand in for them"
UNCONFIRMED = "items differ in ways that their features miss, and IPS cannot confirm the lift"


def verdict(gap: Interval, doubt: str, found: Finding) -> tuple[str, str]:
    """The verdict and its reason."""
    if doubt:
        return "cannot tell", doubt
    # Rounding error must not make a policy differ from itself.
    rounding = 1e-12 * max(map(abs, found.tally.reward_range))
    if gap.lower > rounding:
        return "better", "the whole interval of the lift is above zero"
    if gap.upper < -rounding:
        return "worse", "the whole interval of the lift is below zero"
    return "cannot tell", "the interval of the lift includes zero"


def doubt(figures: Diagnostics, found: Finding, is_contradicted: bool) -> str:
    """Why even an interval that excludes zero gives no verdict, or ""."""
    if is_contradicted:
        return "the log contradicts what was stated of the logging policy"
    if (low := found.tally.reward_range[0]) == found.tally.reward_range[1]:
        return f"every logged reward is {low:g}"
    if figures.mean_weight == 0:
        return "the log holds no item like those that it shows"
    if figures.unsupported_mass > MAX_UNSUPPORTED_MASS:
        return f"the log says nothing of {figures.unsupported_mass:.0%} of what it would show"
    gap = abs(figures.mean_weight + figures.unsupported_mass - 1)
    is_certain = gap > max(MIN_MEAN_WEIGHT_GAP, 4 * found.tally.std_error(WEIGHT))
    if is_certain or (needs_weights(found) and abs(figures.mean_weight - 1) > MAX_MEAN_WEIGHT_GAP):
        return f"the weights average {figures.mean_weight:.2f}, and should average 1"
    if needs_weights(found) and figures.effective_sample_size < MIN_EFFECTIVE_SIZE:
        return f"the log is worth only {figures.effective_sample_size:.0f} rounds of it"
    return ""


def needs_weights(found: Finding) -> bool:
    """An adaptive interval that rests on the log already allows for how few its rounds are."""
    return not (found.is_adaptive and found.rests_on == "log")


def is_logging_policy(snips: Finding) -> bool:
    """Whether every item's weight is 1, so that any lift is a model's noise."""
    tally = snips.tally
    return abs(tally.mean(WEIGHT) - 1) < 1e-3 and tally.heaviest.max() < 1 + 1e-6


def agree(gap: Interval, other: Interval) -> bool:
    """Whether `other` excludes zero on the side of `gap`."""
    return other.lower > 0 if gap.value > 0 else other.upper < 0
