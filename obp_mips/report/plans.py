"""The sentences on what would settle a candidate that has no verdict."""

from __future__ import annotations

from ..intervals.interval import Interval
from ..verdicts.plans import POWER, SERVED_SHARE
from ..verdicts.results import Plan, Results
from ..verdicts.ways import MAX_DAYS
from .formatting import in_days

_AFTER_LEAK = {
    "trained": "Judge {} on rounds that it was not trained on.",
    "filtered": "Write the lists of {} without the filter, and judge it again.",
}
#: More logging does not mend what these checks find, so there is nothing to plan for.
_NOT_BY_LOGGING = (
    "constant_reward",
    "logging_mismatch",
    "events_unmatched",
    "mixed_events",
    "untimed_stock",
)
_ROUGH = (
    "The first figure is very rough: this lift is near the least that the model can settle, and "
    "more rounds narrow that only slowly."
)


def steps(report: Results) -> list[str]:
    """Return the next step for each candidate that has no verdict."""
    unsettled = (name for name, p in report.policies.items() if p.verdict == "cannot tell")
    texts = (next_step(report, name) for name in unsettled)
    return [text for text in texts if text]


def next_step(report: Results, name: str) -> str:
    policy = report.policies[name]
    if policy.plan is None:
        return _AFTER_LEAK.get(policy.leak, "").format(name)
    nearest = policy.sensitivity[0] if policy.sensitivity else None
    if nearest and policy.doubt and nearest.code in _NOT_BY_LOGGING:
        return f"{nearest.remedy} Then judge {name} again."
    to_settle = _to_settle(report, name, policy.plan)
    if nearest and nearest.overturns and nearest.code == "slot_weights_assumed":
        return f"{nearest.remedy} {to_settle}"
    return to_settle


def _to_settle(report: Results, name: str, plan: Plan) -> str:
    if plan.rounds_ab_test is None:
        why = plan.obstacle or "its lift is too small"
        return f"No amount of logging would settle {name}, because {why}."
    goal = f"a lift of {_lift_size(report, plan.lift)} for {name} with {POWER:.0%} power"
    ways = _ways_within_reach(plan)
    if not ways:
        return f"To settle {goal} is out of reach: it would take over a year, even in an A/B test."
    choices = ways[0] if len(ways) == 1 else f"{', '.join(ways[:-1])}, or {ways[-1]}"
    takes = f"takes a log of about {choices}."
    if (plan.days(plan.rounds_needed) or 0) > MAX_DAYS:
        return f"To settle {goal} is out of reach as logged today. It {takes}"
    if plan.rounds_needed is None:
        never = f"No amount of today's logging would settle {goal}, because {plan.obstacle}."
        return f"{never} It {takes}"
    if plan.is_rough:
        return f"To settle {goal} {takes} {_ROUGH}"
    return f"To settle {goal} {takes}"


def _lift_size(report: Results, lift: float) -> str:
    share = report.share(Interval(lift, 0, 0, 0))
    if share is None:
        return f"{lift:+,.3g}"
    if abs(share.value) >= 0.095:
        return f"{share.value:+,.0%}"
    return f"{100 * share.value:+.2g}%"


def _ways_within_reach(plan: Plan) -> list[str]:
    """Return a phrase for each way of logging that is not known to take over `MAX_DAYS`."""
    rounds_by_way = {
        "as logged today": plan.rounds_needed,
        f"if it served {SERVED_SHARE:.0%} of traffic": plan.rounds_if_served,
        "in a 50/50 A/B test": plan.rounds_ab_test,
    }
    phrases = []
    for way, rounds in rounds_by_way.items():
        if not rounds:
            continue
        days = plan.days(rounds)
        if days is None:
            phrases.append(f"{rounds:,} rounds {way}")
        elif days <= MAX_DAYS:
            phrases.append(f"{in_days(days)} ({rounds:,} rounds) {way}")
    return phrases
