"""Many candidates at once: the report is then on the one that looks best, beside a shortlist."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, TypeVar

from ..intervals.interval import Interval
from ..verdicts.results import Results
from . import findings
from .layout import Table

R = TypeVar("R", bound=Results)
MAX_IN_FULL = 6  # More candidates than this are a sweep.
MAX_LISTED = 8


def is_sweep(report: Results) -> bool:
    return len(report.policies) > MAX_IN_FULL and bool(report.places)


def leader(report: Results) -> str:
    """The best of those that keep their guardrails and rank better, as far as there are any."""
    names = (place.policy for place in report.places)
    return max(names, key=lambda name: findings.merit(report.policies[name]))


def only(report: R, name: str) -> R:
    """As if that were the only candidate. The other candidates' tables are left out."""
    parts: dict[str, Any] = {
        field: {label: only(part, name) for label, part in getattr(report, field).items()}
        for field in ("rewards", "segments", "periods")
    }
    others = {table for key, names in report.tables.items() if key != name for table in names}
    columns = {
        k: v for k, v in report.columns.items() if k not in others - {*report.tables.get(name, ())}
    }
    places = tuple(place for place in report.places if place.policy == name)
    policies = {name: report.policies[name]}
    return replace(
        report, policies=policies, comparisons=(), columns=columns, places=places, **parts
    )


def overview(report: Results) -> str:
    counts = Counter(policy.verdict for policy in report.policies.values())
    n_shortlisted, name = sum(place.could_be_best for place in report.places), leader(report)
    shortlist = "Only one" if n_shortlisted == 1 else f"Any of {n_shortlisted}"
    first, top = "is the best whose ranking is shown to be better", report.places[0].policy
    if name == top:
        first = "looks best"
    elif report.policies[name].keeps_guardrails > report.policies[top].keeps_guardrails:
        first = "is the best that keeps its guardrails"
    return (
        f"Of {len(report.policies)} candidates, {counts['better']} are better than "
        f"{findings.baseline(report)}, {counts['worse']} are worse, and the log cannot tell for "
        f"{counts['cannot tell']}. {shortlist} could be the best. {name} {first}: allowing for its "
        f"having been picked, its lift is at least {least(report, name)}."
    )


def least(report: Results, name: str) -> str:
    place = next(place for place in report.places if place.policy == name)
    if report.policies[name].has_seen_log:
        return findings.WITHHELD
    if place.relative_lower is None:
        return f"{place.lower:+,.3g}"
    return findings.percent(place.relative_lower, int(abs(place.relative_lower) < 0.1))


def shortlist(report: Results) -> Table:
    rows = [["could be best", "lift", findings.level(report), "at least", "verdict"]]
    kept = [place.policy for place in report.places if place.could_be_best]
    for name in kept[:MAX_LISTED]:
        policy = report.policies[name]
        rows.append(
            [name, *findings.lift_cells(report, policy.lift), least(report, name), policy.verdict]
        )
    if len(kept) > MAX_LISTED:
        rows.append([f"and {len(kept) - MAX_LISTED} more", "", "", "", ""])
    return rows


def remarks(report: Results) -> list[str]:
    return list(filter(None, [findings.caveat(report), _others_warned(report)]))


def _others_warned(report: Results) -> str:
    """Of the warnings that the leader does not have."""
    shown = report.policies[leader(report)].warning_codes
    codes = Counter(c for p in report.policies.values() for c in set(p.warning_codes) - set(shown))
    listed = ", ".join(f"{code} ({count})" for code, count in sorted(codes.items()))
    return f"Some other candidates have warnings: {listed}." if codes else ""


def lifts(report: Results) -> list[tuple[str, Interval, bool]]:
    """Best first, each with whether it could be the best."""
    judged = findings.judged(report)
    kept = [
        (p.policy, judged[p.policy].lift, p.could_be_best)
        for p in report.places
        if p.policy in judged
    ]
    return [(name, report.share(lift) or lift, could) for name, lift, could in kept]
