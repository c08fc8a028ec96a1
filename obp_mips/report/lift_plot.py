"""Lifts and other intervals, as SVG placed in percentages: its text keeps its size at any width."""

from __future__ import annotations

import datetime
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..intervals.interval import Interval
from ..verdicts.results import Results
from . import sweep
from .brief import plain
from .findings import baseline, judged, level, other_finding, range_of

COLOURS = {"better": "#00704f", "worse": "#b3400a", "cannot tell": "#5c6670"}
BLUE = "#0072b2"
ROW, TOP, AXIS = 44, 6, 26  # Pixels.
MARGIN = 7  # Percent of the width, for the end labels.
HEIGHT, LEFT = 130, 15  # Of a plot over time: pixels, and percent of the width for its labels.
MAX_NAME, MAX_DATES = 40, 5
#: What a range allows for, by its check's code.
_CHECKS = {
    "slot_weights_assumed": "the slots' weights",
    "cascade": "users who leave",
    "logging_mismatch": "the misfit",
    "mean_weight": "the mean weight",
    "not_shown": "unshown choices",
    "unsupported": "unshown choices",
    "events_unmatched": "lost rewards",
    "direct_effect": "a direct effect",
}


def lift_plot(report: Results) -> str:
    rows, spanned = [], []
    for name, policy in judged(report).items():
        rows.append((name, report.share(policy.lift) or policy.lift, COLOURS[policy.verdict]))
        if (part := policy.within_log) and policy.doubt:
            rows.append(
                (
                    f"{name}, within the log",
                    report.share(part.lift) or part.lift,
                    COLOURS[part.verdict],
                )
            )
        spanned.append(rows[-1][1])  # An interval that says nothing must not flatten the others.
        for check in policy.sensitivity:
            ends, label = (
                range_of(report, policy, check),
                _CHECKS.get(check.code, check.code.replace("_", " ")),
            )
            colour = COLOURS["cannot tell"] if check.overturns else BLUE
            rows.append((f"… allowing for {label}", ends, colour))
            spanned += [ends] if ends.width < 4 * spanned[-1].width else []
        if twin := policy.like_for_like:
            spanned.append(lift := report.share(twin.lift) or twin.lift)
            rows.append(("… like for like", lift, COLOURS[twin.verdict]))
        if alone := other_finding(report, name):
            lift = report.share(alone.lift) or alone.lift
            rows.append((f"{name}, by the log alone", lift, COLOURS[alone.verdict]))
    caption = (
        f"Lift in {report.reward} over {plain(baseline(report), report)}, with its {level(report)}."
    )
    return _rows(rows, _ticks(spanned, report.share(report.logged) is not None), caption)


def sweep_plot(report: Results) -> str:
    """Every candidate's lift, from the best. Pointing at one gives its name."""
    lifts = sweep.lifts(report)
    usual = 3 * statistics.median(lift.width for _, lift, _ in lifts)
    spanned = (lift for _, lift, _ in lifts if lift.width <= usual)
    ticks = _ticks(spanned, report.share(report.logged) is not None)
    parts, y = _levels(ticks, TOP + 6)
    for place, (name, lift, could_be_best) in enumerate(lifts):
        x, colour = (
            f"{LEFT + (100 - LEFT) * (place + 0.5) / len(lifts):.2f}%",
            BLUE if could_be_best else "#9aa3ab",
        )
        parts.append(
            f'<g><title>{escape(name)}</title><line x1="{x}" x2="{x}" y1="{y(lift.lower)}" '
            f'y2="{y(lift.upper)}" stroke="{colour}" stroke-width="2"/>'
            f'<circle cx="{x}" cy="{y(lift.value)}" r="3" fill="{colour}"/></g>'
        )
    caption = (
        f"Each candidate's lift in {report.reward}, from the best, with its {level(report)}. Those "
        "in blue could be the best."
    )
    return _figure(parts, HEIGHT + AXIS, caption)


def _levels(ticks: dict[float, str], top: int) -> tuple[list[str], Callable[[float], float]]:
    """A labelled line across the plot for each tick; and the height of any value."""
    low, high, parts = min(ticks), max(ticks), []

    def y(value: float) -> float:
        return round(top + HEIGHT * min(1, max(0, (high - value) / (high - low))), 1)

    for tick, label in ticks.items():
        stroke = "#222" if label == "0" else "#e4e4e4"
        parts.append(
            f'<line x1="{LEFT}%" x2="100%" y1="{y(tick)}" y2="{y(tick)}" stroke="{stroke}"/>'
        )
        parts.append(f'<text x="{LEFT - 1}%" y="{y(tick) + 4}" text-anchor="end">{label}</text>')
    return parts, y


def backtest_plot(report: Results) -> str:
    rows = []
    for arm, result in report.backtest.items():
        colour = BLUE if result.agree else COLOURS["worse"]
        rows.append(
            (f"{arm}: predicted", Interval(result.predicted, result.lower, result.upper, 0), colour)
        )
        rows.append(
            (
                f"{arm}: observed",
                Interval(result.observed, result.observed_lower, result.observed_upper, 0),
                "#222",
            )
        )
    caption = (
        f"Each arm's mean {report.reward}, with its {level(report)}: from the other arms' rounds, "
        "and from its own."
    )
    return _rows(rows, _plain_ticks(result for _, result, _ in rows), caption)


def slot_plot(report: Results) -> str:
    lists = report.lists
    assert lists is not None and lists.slot_intervals is not None
    rows = [
        (f"slot {k}", Interval(b, *lists.slot_intervals[k], 0), BLUE)
        for k, b in lists.slot_weights.items()
    ]
    ends = {"given": "as given", "assumed": "and its plausible range"}.get(
        lists.slot_source, f"with its {level(report)}"
    )
    ticks = _plain_ticks([Interval(0, 0, 0, 0), *(interval for _, interval, _ in rows)])
    return _rows(rows, ticks, f"Each slot's weight over that of the first, {ends}.")


def _plain_ticks(intervals: Iterable[Interval]) -> dict[float, str]:
    ends = [
        x
        for interval in intervals
        for x in (interval.value, interval.lower, interval.upper)
        if math.isfinite(x)
    ]
    return {
        tick: f"{tick:,.4g}"
        for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(min(ends), max(ends))
    }


def _rows(rows: Sequence[tuple[str, Interval, str]], ticks: dict[float, str], caption: str) -> str:
    """A named interval on each line, in its colour."""
    low, high = min(ticks), max(ticks)
    bottom = TOP + ROW * len(rows)

    def x(value: float) -> str:
        share = min(1, max(0, (value - low) / (high - low)))
        return f"{MARGIN + (100 - 2 * MARGIN) * share:.2f}%"

    parts = []
    for tick, label in ticks.items():
        stroke = "#222" if label == "0" else "#e4e4e4"
        parts.append(f'<line x1="{x(tick)}" x2="{x(tick)}" y2="{bottom}" stroke="{stroke}"/>')
        parts.append(f'<text x="{x(tick)}" y="{bottom + 18}" text-anchor="middle">{label}</text>')
    for row, (name, lift, colour) in enumerate(rows):
        y, is_cut = TOP + ROW * row + 28, bool(lift.lower < low or lift.upper > high)
        name, dashes = (
            _shortened(name) + " (too wide to draw)" * is_cut,
            ' stroke-dasharray="1 7"' * is_cut,
        )
        parts += [
            f'<text class="name" x="0" y="{y - 12}">{name}</text>',
            f'<line x1="{x(lift.lower)}" x2="{x(lift.upper)}" y1="{y}" y2="{y}" stroke="{colour}" '
            f'stroke-width="3" stroke-linecap="round"{dashes}/>',
            f'<circle cx="{x(lift.value)}" cy="{y}" r="6" fill="{colour}"/>'
            * bool(low <= lift.value <= high),
        ]
    return _figure(parts, bottom + AXIS, caption)


def period_plot(report: Results, name: str) -> str:
    """One candidate's lift in each period, over the band of the whole log's."""
    each = [report, *report.periods.values()]
    shares = [part.share(part.policies[name].lift) for part in each]
    is_share = sum(map(bool, shares)) > len(each) / 2 and shares[0] is not None
    whole, *lifts = shares if is_share else [part.policies[name].lift for part in each]
    assert whole is not None
    # One short period must not flatten the others, so its interval may run off the plot.
    usual = 3 * statistics.median(i.upper - i.lower for i in lifts if i)
    ticks = _ticks([whole, *(i for i in lifts if i and i.upper - i.lower <= usual)], is_share)
    low, high, top = min(ticks), max(ticks), TOP + 26
    levels, y = _levels(ticks, top)
    parts = [
        f'<text class="name" x="0" y="{TOP + 10}">{_shortened(name)}</text>',
        f'<rect x="{LEFT}%" width="{100 - LEFT}%" y="{y(whole.upper)}" '
        f'height="{y(whole.lower) - y(whole.upper):.1f}" fill="#dce9f5"/>',
        *levels,
    ]
    for place, ((label, part), lift) in enumerate(zip(report.periods.items(), lifts, strict=True)):
        x, colour = (
            f"{LEFT + (100 - LEFT) * (place + 0.5) / len(lifts):.2f}%",
            COLOURS[part.policies[name].verdict],
        )
        if place % math.ceil(len(lifts) / MAX_DATES) == 0:
            day = datetime.date.fromisoformat(label)
            parts.append(
                f'<text x="{x}" y="{top + HEIGHT + 20}" text-anchor="middle">'
                f"{day.day} {day:%b}</text>"
            )
        if lift:
            parts.append(
                f'<line x1="{x}" x2="{x}" y1="{y(lift.lower)}" y2="{y(lift.upper)}" '
                f'stroke="{colour}" stroke-width="3"/>'
            )
            parts.append(
                f'<circle cx="{x}" cy="{y(lift.value)}" r="5" fill="{colour}"/>'
                * bool(low <= lift.value <= high)
            )
    caption = (
        f"Lift in {report.reward} in the period from each date, with its {level(each[1])}, which "
        f"allows for the {len(lifts)} periods. The band is the whole log's {level(report)}."
    )
    return _figure(parts, top + HEIGHT + AXIS, caption)


def _ticks(lifts: Iterable[Interval], is_share: bool) -> dict[float, str]:
    """With their labels. They span 0 and every finite end."""
    ends = [0.0, *(x for i in lifts for x in (i.value, i.lower, i.upper) if math.isfinite(x))]
    span = (max(ends) - min(ends)) or 0.1
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(
        min(ends) - span / 50, max(ends) + span / 50
    )
    ticks = np.maximum(ticks, -1) if is_share and min(ends) >= -1 else ticks
    return {
        tick: "0"
        if abs(tick) < 1e-9 * span
        else f"{100 * tick:+,.4g}%"
        if is_share
        else f"{tick:+,.3g}"
        for tick in ticks
    }


def _shortened(name: str) -> str:
    return escape(name if len(name) <= MAX_NAME else name[: MAX_NAME - 1] + "…")


def _figure(parts: Iterable[str], height: int, caption: str) -> str:
    return (
        f'<figure class="lifts"><svg role="img" aria-label="{escape(caption)}" width="100%" '
        f'height="{height}">{"".join(parts)}</svg><figcaption>{escape(caption)}</figcaption></figure>'
    )
