"""When an interval amounts to "better" or "worse", and when it must not be believed."""

from __future__ import annotations

from ..inference.diagnostics import MAX_MEAN_WEIGHT_GAP, MIN_EFFECTIVE_SIZE, Diagnostics
from ..inference.interval import Interval

MAX_UNSUPPORTED_MASS = 0.05
UNCONFIRMED = "items differ in ways that their features miss, and IPS cannot confirm the lift"


def verdict(gap: Interval, doubt: str) -> tuple[str, str]:
    """The verdict and its reason."""
    if doubt:
        return "cannot tell", doubt
    # Rounding error must not make a policy differ from itself.
    if gap.lower > 1e-12:
        return "better", "the whole interval of the lift is above zero"
    if gap.upper < -1e-12:
        return "worse", "the whole interval of the lift is below zero"
    return "cannot tell", "the interval of the lift includes zero"


def doubt(figures: Diagnostics, is_contradicted: bool) -> str:
    """Why even an interval that excludes zero gives no verdict, or ""."""
    if is_contradicted:
        return "the log contradicts what was stated of the logging policy"
    if figures.unsupported_mass > MAX_UNSUPPORTED_MASS:
        return f"the log says nothing of {figures.unsupported_mass:.0%} of what it would show"
    if abs(figures.mean_weight - 1) > MAX_MEAN_WEIGHT_GAP:
        return f"the weights average {figures.mean_weight:.2f}, and should average 1"
    if figures.effective_sample_size < MIN_EFFECTIVE_SIZE:
        return f"the log is worth only {figures.effective_sample_size:.0f} rounds of it"
    return ""


def agree(gap: Interval, other: Interval) -> bool:
    """Whether `other` excludes zero on the side of `gap`."""
    return other.lower > 0 if gap.value > 0 else other.upper < 0
