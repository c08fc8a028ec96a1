"""How lifts, ranges, durations and recurring phrases are written."""

from __future__ import annotations

import math
from dataclasses import replace

from ..intervals.interval import Interval
from ..verdicts.results import PolicyReport, Results, Sensitivity

WITHHELD = "withheld"


def baseline(report: Results) -> str:
    return "the logging policy" if report.control is None else f"arm {report.control}"


def level(report: Results) -> str:
    return f"{100 * (1 - report.alpha):.4g}% interval"


def reward_suffix(report: Results, result: Results) -> str:
    """Name the reward of `result` for a title, if the whole `report` has several."""
    return f" on {result.reward}" if len(report.rewards) > 1 else ""


def displayed(report: Results, lift: Interval) -> Interval:
    """Return a lift as a share of the logged value, or as it is if that value may be 0."""
    return report.share(lift) or lift


def lift_cells(report: Results, lift: Interval) -> tuple[str, str]:
    """Write a lift and its interval. They are in percent, unless the logged value may be 0."""
    if math.isnan(lift.value):
        return WITHHELD, "unbounded"
    share = report.share(lift)
    if share is None:
        value, lower, upper = (f"{x:+,.3g}" for x in (lift.value, lift.lower, lift.upper))
        value += " per round"
    else:
        digits = 0
        if 0 < share.width < 0.1:
            digits = 1 if share.width > 0.01 else 2
        value, lower, upper = (percent(x, digits) for x in (share.value, share.lower, share.upper))
    ends = f"{lower} to {upper}" if math.isfinite(lift.lower) else "unbounded"
    return value, ends


def check_range(report: Results, policy: PolicyReport, check: Sensitivity) -> Interval:
    """Return the range that a check allows the lift, in the unit in which the lift is displayed.

    A range of shares starts from the relative lift's own interval.
    """
    lift = policy.lift
    share = report.share(lift)
    if share is None or not math.isfinite(lift.width):
        return Interval(lift.value, check.lower, check.upper, lift.std_error)
    logged = abs(report.logged.value)
    lower = share.lower + (check.lower - lift.lower) / logged
    upper = share.upper + (check.upper - lift.upper) / logged
    # Shares have the noise of the logged value too, but must hold 0 only when the check does.
    if check.overturns:
        lower, upper = min(lower, 0), max(upper, 0)
    elif lower <= 0 <= upper:
        lower, upper = check.lower / logged, check.upper / logged
    if report.least_reward >= 0:
        lower = max(lower, -1)
    return replace(share, lower=lower, upper=upper)


def range_cell(report: Results, policy: PolicyReport, check: Sensitivity) -> str:
    if not math.isfinite(check.upper - check.lower):
        return "anything"
    ends = check_range(report, policy, check)
    if report.share(policy.lift) is None:
        return f"{ends.lower:+,.3g} to {ends.upper:+,.3g}"
    digits = 1 if ends.width < 0.1 else 0
    return f"{percent(ends.lower, digits)} to {percent(ends.upper, digits)}"


def percent(share: float, digits: int) -> str:
    """Write a signed percentage, with up to 3 digits if it would round to 0.

    The sign of an interval's end is the verdict, so it should not be lost.
    """
    for n_digits in range(digits, 4):
        text = unsigned_zero(f"{share:+,.{n_digits}%}")
        if text[0] in "+-":
            return text
    return "0%"


def unsigned_zero(text: str) -> str:
    """Drop the sign of a number that was rounded to 0."""
    return text if text.strip("+-0.%") else text.lstrip("+-")


def in_days(days: float) -> str:
    days = math.ceil(days) if days < 100 else int(float(f"{days:.2g}"))
    return f"{days:,} days" if days > 1 else f"{days} day"
