"""Many candidates at once: the report is then on the one that looks best, beside a shortlist."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, TypeVar

from ..verdicts.results import Results
from .findings import correction_caveat
from .formatting import WITHHELD, baseline, level, lift_cells, percent
from .layout import Table
from .lookups import merit

R = TypeVar("R", bound=Results)
MAX_IN_FULL = 6  # More candidates than this are a sweep.
MAX_LISTED = 8


def is_sweep(report: Results) -> bool:
    return len(report.policies) > MAX_IN_FULL and bool(report.places)


def leader(report: Results) -> str:
    """Name the best candidate, preferring any that keep their guardrails and then rank better."""
    names = (place.policy for place in report.places)
    return max(names, key=lambda name: merit(report.policies[name]))


def only(report: R, name: str) -> R:
    """Return the report as if that were the only candidate, without the others' tables."""
    subreports: dict[str, Any] = {
        field: {label: only(subreport, name) for label, subreport in getattr(report, field).items()}
        for field in ("rewards", "segments", "periods")
    }
    dropped = {table for tables in report.tables.values() for table in tables}
    dropped -= set(report.tables.get(name, ()))
    return replace(
        report,
        policies={name: report.policies[name]},
        comparisons=(),
        columns={table: uses for table, uses in report.columns.items() if table not in dropped},
        places=tuple(place for place in report.places if place.policy == name),
        **subreports,
    )


def overview(report: Results) -> str:
    counts = Counter(policy.verdict for policy in report.policies.values())
    n_shortlisted = sum(place.could_be_best for place in report.places)
    shortlisted = "Only one" if n_shortlisted == 1 else f"Any of {n_shortlisted}"
    name = leader(report)
    top = report.places[0].policy
    if name == top:
        leads = "looks best"
    elif report.policies[name].keeps_guardrails and not report.policies[top].keeps_guardrails:
        leads = "is the best that keeps its guardrails"
    else:
        leads = "is the best whose ranking is shown to be better"
    better, worse = (
        f"{counts[k]} {'is' if counts[k] == 1 else 'are'} {k}" for k in ("better", "worse")
    )
    return (
        f"Of {len(report.policies)} candidates, {better} than "
        f"{baseline(report)}, {worse}, and the log cannot tell for "
        f"{counts['cannot tell']}. {shortlisted} could be the best. {name} {leads}: allowing for "
        f"its having been picked, its lift is at least {_least_lift(report, name)}."
    )


def _least_lift(report: Results, name: str) -> str:
    """Write the lower end of a lift that holds for all candidates at once."""
    if report.policies[name].has_seen_log:
        return WITHHELD
    place = next(place for place in report.places if place.policy == name)
    if place.relative_lower is None:
        return f"{place.lower:+,.3g}"
    digits = 1 if abs(place.relative_lower) < 0.1 else 0
    return percent(place.relative_lower, digits)


def shortlist(report: Results) -> Table:
    rows = [["could be best", "lift", level(report), "at least", "verdict"]]
    names = [place.policy for place in report.places if place.could_be_best]
    for name in names[:MAX_LISTED]:
        policy = report.policies[name]
        lift = lift_cells(report, policy.lift)
        rows.append([name, *lift, _least_lift(report, name), policy.verdict])
    if len(names) > MAX_LISTED:
        rows.append([f"and {len(names) - MAX_LISTED} more", "", "", "", ""])
    return rows


def remarks(report: Results) -> list[str]:
    return [text for text in (correction_caveat(report), _other_warnings(report)) if text]


def _other_warnings(report: Results) -> str:
    """Say how many candidates have each warning that the leader does not have."""
    shown = set(report.policies[leader(report)].warning_codes)
    counts: Counter[str] = Counter()
    for policy in report.policies.values():
        counts.update(set(policy.warning_codes) - shown)
    listed = ", ".join(f"{code} ({count})" for code, count in sorted(counts.items()))
    return f"Some other candidates have warnings: {listed}." if counts else ""
