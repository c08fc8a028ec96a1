"""The page's plots of lifts and other intervals."""

from __future__ import annotations

import datetime
import math
import statistics
from html import escape

from ..intervals.interval import Interval
from ..verdicts.results import Results
from . import svg
from .brief import plain
from .findings import distinct_log_only
from .formatting import baseline, check_range, displayed, level
from .layout import backtest_intervals
from .lookups import judged
from .svg import AXIS, HEIGHT, LEFT, TOP, Row

COLOURS = {"better": "#00704f", "worse": "#b3400a", "cannot tell": "#5c6670"}
BLUE = "#0072b2"
MAX_DATES = 5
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
    """Plot each candidate's lift, and under it the checks' ranges and its other findings."""

    def row(label: str, lift: Interval, verdict: str) -> Row:
        return Row(label, displayed(report, lift), COLOURS[verdict])

    rows = []
    spanned = []  # The axis spans only these, so that a vast interval cannot flatten the others.
    for name, policy in judged(report).items():
        rows.append(row(name, policy.lift, policy.verdict))
        within = policy.within_log
        if within and policy.doubt:
            rows.append(row(f"{name}, within the log", within.lift, within.verdict))
        headline = rows[-1].interval
        spanned.append(headline)
        for check in policy.sensitivity:
            ends = check_range(report, policy, check)
            cause = _CHECKS.get(check.code, check.code.replace("_", " "))
            colour = COLOURS["cannot tell"] if check.overturns else BLUE
            rows.append(Row(f"… allowing for {cause}", ends, colour))
            if ends.width < 4 * headline.width:
                spanned.append(ends)
        if ranking := policy.like_for_like:
            rows.append(row("… like for like", ranking.lift, ranking.verdict))
            spanned.append(rows[-1].interval)
        if log_only := distinct_log_only(report, name):
            rows.append(row(f"{name}, by the log alone", log_only.lift, log_only.verdict))
    ticks = svg.lift_ticks(spanned, is_share=report.share(report.logged) is not None)
    production = plain(baseline(report), report)
    caption = f"Lift in {report.reward} over {production}, with its {level(report)}."
    return svg.rows_figure(rows, ticks, caption)


def sweep_plot(report: Results) -> str:
    """Plot every candidate's lift, from the best. Pointing at one gives its name."""
    policies = judged(report)
    places = [place for place in report.places if place.policy in policies]
    lifts = [displayed(report, policies[place.policy].lift) for place in places]
    is_share = report.share(report.logged) is not None
    ticks = svg.lift_ticks(_of_usual_width(lifts), is_share=is_share)
    elements, y = svg.horizontal_grid(ticks, TOP + 6)
    for column, (place, lift) in enumerate(zip(places, lifts, strict=True)):
        x = svg.column_centre(column, len(lifts))
        colour = BLUE if place.could_be_best else "#9aa3ab"
        elements.append(
            f'<g><title>{escape(place.policy)}</title><line x1="{x}" x2="{x}" y1="{y(lift.lower)}" '
            f'y2="{y(lift.upper)}" stroke="{colour}" stroke-width="2"/>'
            f'<circle cx="{x}" cy="{y(lift.value)}" r="3" fill="{colour}"/></g>'
        )
    caption = (
        f"Each candidate's lift in {report.reward}, from the best, with its {level(report)}. Those "
        "in blue could be the best."
    )
    return svg.figure(elements, HEIGHT + AXIS, caption)


def backtest_plot(report: Results) -> str:
    rows = []
    for arm, backtest in report.backtest.items():
        predicted, observed = backtest_intervals(backtest)
        colour = BLUE if backtest.agree else COLOURS["worse"]
        rows.append(Row(f"{arm}: predicted", predicted, colour))
        rows.append(Row(f"{arm}: observed", observed, "#222"))
    caption = (
        f"Each arm's mean {report.reward}, with its {level(report)}: from the other arms' rounds, "
        "and from its own."
    )
    return svg.rows_figure(rows, svg.value_ticks(row.interval for row in rows), caption)


def slot_plot(report: Results) -> str:
    lists = report.lists
    assert lists is not None and lists.slot_intervals is not None
    rows = [
        Row(f"slot {slot}", Interval(weight, *lists.slot_intervals[slot], 0), BLUE)
        for slot, weight in lists.slot_weights.items()
    ]
    ends_by_source = {"given": "as given", "assumed": "and its plausible range"}
    ends = ends_by_source.get(lists.slot_source, f"with its {level(report)}")
    ticks = svg.value_ticks([Interval(0, 0, 0, 0), *(row.interval for row in rows)])
    return svg.rows_figure(rows, ticks, f"Each slot's weight over that of the first, {ends}.")


def period_plot(report: Results, name: str) -> str:
    """Plot one candidate's lift in each period, over a band for its lift in the whole log."""
    results = [report, *report.periods.values()]
    absolute = [result.policies[name].lift for result in results]
    shares = [result.share(result.policies[name].lift) for result in results]
    n_shares = sum(share is not None for share in shares)
    is_share = shares[0] is not None and n_shares > len(results) / 2
    overall, *lifts = shares if is_share else absolute
    assert overall is not None
    spanned = _of_usual_width([lift for lift in lifts if lift])
    ticks = svg.lift_ticks([overall, *spanned], is_share=is_share)
    top = TOP + 26
    grid, y = svg.horizontal_grid(ticks, top)
    elements = [
        f'<text class="name" x="0" y="{TOP + 10}">{svg.shortened(name)}</text>',
        f'<rect x="{LEFT}%" width="{100 - LEFT}%" y="{y(overall.upper)}" '
        f'height="{y(overall.lower) - y(overall.upper):.1f}" fill="#dce9f5"/>',
        *grid,
    ]
    for column, (start, lift) in enumerate(zip(report.periods, lifts, strict=True)):
        x = svg.column_centre(column, len(lifts))
        colour = COLOURS[report.periods[start].policies[name].verdict]
        if column % math.ceil(len(lifts) / MAX_DATES) == 0:
            day = datetime.date.fromisoformat(start)
            elements.append(
                f'<text x="{x}" y="{top + HEIGHT + 20}" text-anchor="middle">'
                f"{day.day} {day:%b}</text>"
            )
        if lift:
            elements.append(
                f'<line x1="{x}" x2="{x}" y1="{y(lift.lower)}" y2="{y(lift.upper)}" '
                f'stroke="{colour}" stroke-width="3"/>'
            )
            if min(ticks) <= lift.value <= max(ticks):
                elements.append(f'<circle cx="{x}" cy="{y(lift.value)}" r="5" fill="{colour}"/>')
    caption = (
        f"Lift in {report.reward} in the period from each date, with its {level(results[1])}, "
        f"which allows for the {len(lifts)} periods. The band is the whole log's {level(report)}."
    )
    return svg.figure(elements, top + HEIGHT + AXIS, caption)


def _of_usual_width(lifts: list[Interval]) -> list[Interval]:
    """Return the lifts that an axis spans. A far wider one would flatten them, and may run off."""
    max_width = 3 * statistics.median(lift.width for lift in lifts)
    return [lift for lift in lifts if lift.width <= max_width]
