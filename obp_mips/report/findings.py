"""The report's sentences: what was found, and what to do next."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ..intervals.interval import Interval
from ..verdicts.plans import POWER, SERVED_SHARE
from ..verdicts.results import Comparison, Finding, Plan, PolicyReport, Results, Sensitivity
from ..verdicts.ways import MAX_DAYS

WITHHELD = "withheld"
_DIRECT_EFFECT = "Items differ beyond their features, so MIPS on features alone may be biased here."
_AFTER_LEAK = {
    "trained": "Judge {} on rounds that it was not trained on.",
    "filtered": "Write the lists of {} without the filter, and judge it again.",
}
#: With these checks, the lift is nothing to plan for.
_NOT_BY_LOGGING = (
    "constant_reward",
    "logging_mismatch",
    "events_unmatched",
    "mixed_events",
    "untimed_stock",
)
_ROUGH = (
    " The first figure is very rough: this lift is near the least that the model can settle, and "
    "more rounds narrow that only slowly."
)
_RESTS_ON = {
    "log": "The logged items themselves support this interval.",
    "model": "This interval needs a model: of the reward from the features, ranks or scores, or of "
    "the list's slots.",
}


def judged(report: Results) -> dict[str, PolicyReport]:
    """The candidates whose figures mean something."""
    return {name: policy for name, policy in report.policies.items() if not policy.has_seen_log}


def baseline(report: Results) -> str:
    return "the logging policy" if report.control is None else f"arm {report.control}"


def level(report: Results) -> str:
    return f"{100 * (1 - report.alpha):.4g}% interval"


def lift_cells(report: Results, lift: Interval) -> tuple[str, str]:
    """A lift and its interval: in percent, unless the logged value may be 0."""
    share = report.share(lift)
    if math.isnan(lift.value):
        return WITHHELD, "unbounded"
    if share is None:
        value, lower, upper = (f"{x:+,.3g}" for x in (lift.value, lift.lower, lift.upper))
        value += " per round"
    else:
        width = share.upper - share.lower
        digits = 0 if not 0 < width < 0.1 else 1 if width > 0.01 else 2
        value, lower, upper = (percent(x, digits) for x in (share.value, share.lower, share.upper))
    return value, f"{lower} to {upper}" if math.isfinite(lift.lower) else "unbounded"


def percent(share: float, digits: int) -> str:
    """With more digits if it would round to 0, since an end's sign is the verdict."""
    texts = (unsigned_zero(f"{share:+,.{count}%}") for count in range(digits, 4))
    return next((text for text in texts if text[0] in "+-"), "0%")


def unsigned_zero(text: str) -> str:
    return text if text.strip("+-0.%") else text.lstrip("+-")


def verdict_parts(report: Results, name: str) -> tuple[str, str, str]:
    """One sentence, cut before and after its verdict."""
    policy = report.policies[name]
    if policy.has_seen_log:
        because = f"because {policy.doubt}. Its lift is {WITHHELD}"
        return "The log ", policy.verdict, f" if {name} is better on {report.reward}, {because}."
    value, ends = lift_cells(report, policy.lift)
    lift = f"a lift of {value} ({level(report)} {ends})"
    if policy.verdict != "cannot tell":
        if policy.hidden_cause is not None:
            lift += (
                ", if nothing unlogged decided what was shown. A hidden cause that made both an "
                f"item and a reward {policy.hidden_cause:.2f} times as likely could overturn it"
            )
        return (
            f"{name} is ",
            policy.verdict,
            f" than {baseline(report)} on {report.reward}: {lift}.",
        )
    because = f", but {policy.doubt}" if policy.doubt else ""
    return "The log ", policy.verdict, f" if {name} is better on {report.reward}: {lift}{because}."


def range_of(report: Results, policy: PolicyReport, check: Sensitivity) -> Interval:
    """As a share of the logged value if the lift is given as one, and then from that interval."""
    lift, share = policy.lift, report.share(policy.lift)
    if share is None or not math.isfinite(lift.width):
        return Interval(lift.value, check.lower, check.upper, lift.std_error)
    size = abs(report.logged.value)
    lower = share.lower + (check.lower - lift.lower) / size
    upper = share.upper + (check.upper - lift.upper) / size
    if check.overturns:  # The percentages have the noise of the logged value too.
        lower, upper = min(lower, 0), max(upper, 0)
    elif lower <= 0 <= upper:
        lower, upper = check.lower / size, check.upper / size
    return replace(share, lower=max(lower, -1) if report.least_reward >= 0 else lower, upper=upper)


def range_cell(report: Results, policy: PolicyReport, check: Sensitivity) -> str:
    ends = range_of(report, policy, check)
    if not math.isfinite(check.upper - check.lower):
        return "anything"
    if report.share(policy.lift) is None:
        return f"{ends.lower:+,.3g} to {ends.upper:+,.3g}"
    digits = int(ends.width < 0.1)
    return f"{percent(ends.lower, digits)} to {percent(ends.upper, digits)}"


def nearest_check(report: Results, name: str) -> str:
    """Which check is nearest to overturning the verdict, and what would settle it."""
    policy = report.policies[name]
    if not policy.sensitivity or policy.has_seen_log:
        return ""
    check = policy.sensitivity[0]
    ends = range_cell(report, policy, check)
    if policy.verdict != "cannot tell":
        return (
            f"The verdict survives every check. The nearest to overturning it is that "
            f"{check.cause}: the lift could then be {ends}. {check.remedy}"
        )
    is_allowed_for = policy.lift.lower <= check.lower and check.upper <= policy.lift.upper
    if policy.doubt:
        return "" if is_allowed_for or policy.within_log else f"The lift could then be {ends}."
    if is_allowed_for:
        return f"The interval is wider because {check.cause}."
    return f"Also, {check.cause}, so the lift could be {ends}."


def log_alone(report: Results, name: str) -> str:
    """What the log shows with no model of the reward."""
    policy = report.policies[name]
    if policy.log_only is None or policy.has_seen_log or not policy.log_only.lift.width:
        return ""
    has_model = report.record.get("options", {}).get("reward_model") is not None
    has_model &= "reward_model_unused" not in policy.warning_codes
    how = "which does not trust your reward model" if has_model else "with no reward model"
    if (alone := other_finding(report, name)) is None:
        return f"That interval is from the log alone, {how}."
    says = f"says {alone.verdict}"
    if alone.verdict == "cannot tell":
        says = "cannot tell" if alone.lift.holds(0) else "has no verdict"
    return f"The log alone, {how}, {says}: {lift_cells(report, alone.lift)[1]}."


def of_ranking(policy: PolicyReport) -> Finding | PolicyReport:
    """The lift and verdict of its ranking, where that can be told apart from its exploration."""
    return policy.like_for_like or policy


def merit(policy: PolicyReport) -> tuple[bool, bool]:
    """What comes before the size of its lift, in choosing a candidate to launch."""
    return policy.keeps_guardrails, of_ranking(policy).verdict == "better"


def like_for_like(report: Results, name: str) -> str:
    """How much of the lift is the ranking, if the two policies explore differently."""
    policy = report.policies[name]
    if (twin := policy.like_for_like) is None or policy.has_seen_log:
        return ""
    start = f"It does not explore as {baseline(report)} does."
    if not twin.lift.width:
        return f"{start} It ranks the same, so none of its lift is due to its ranking."
    value, ends = lift_cells(report, twin.lift)
    verdict = "the log cannot tell" if twin.verdict == "cannot tell" else twin.verdict
    return f"{start} Like for like, its ranking gives {value} ({ends}): {verdict}."


def guardrails(report: Results, name: str) -> str:
    said = {"holds": "holds", "fails": "fails", "cannot tell": "is not shown to hold"}

    def size(reward: str) -> str:
        """An amount is shown as a share too, in case its percent sign was forgotten."""
        rail, logged = report.guardrails[reward], abs(report.rewards[reward].logged.value)
        return rail if "%" in rail or not logged else f"{rail} ({percent(float(rail) / logged, 0)})"

    return " ".join(
        f"The guardrail of {size(reward)} on {reward} {said[status]}."
        for reward, status in report.policies[name].guardrails.items()
    )


def other_finding(report: Results, name: str) -> Finding | None:
    """That of the log alone, unless the headline shows the same."""
    policy = report.policies[name]
    if (alone := policy.log_only) is None:
        return None
    shown = {(lift_cells(report, one.lift)[1], one.verdict) for one in (policy, alone)}
    return alone if len(shown) > 1 else None


def by_features(report: Results, name: str) -> str:
    """MIPS, for a team that trusts its features, if the log cannot do without them."""
    policy = report.policies[name]
    mips = policy.estimates.get("snmips")
    is_wanted = policy.estimator == "adaptive" and policy.rests_on == "model"
    if not (mips and is_wanted) or policy.has_direct_effect or policy.doubt:
        return ""
    value, lower, upper = (x - report.logged.value for x in (mips.value, mips.lower, mips.upper))
    size = lift_cells(report, Interval(value, lower, upper, mips.std_error))[0]
    return f"If the features explain all differences between items, MIPS gives {size}."


def provable(report: Results, name: str) -> str:
    """What the log can judge of a candidate that it cannot judge whole."""
    policy = report.policies[name]
    if (part := policy.within_log) is None or part.share > 0.99:
        return ""
    rest = (
        f"must earn {policy.break_even:.3g} a round for {name} to break even, where the log "
        f"earned {report.logged.value:.3g}."
    )
    if part.share < 0.005:
        return f"The log can judge next to none of the choices of {name}. They {rest}"
    if part.lift.lower == part.lift.upper == 0:
        return (
            f"The log can judge only the {part.share:.0%} of the choices of {name} that are its "
            f"own too. The others {rest}"
        )
    value, ends = lift_cells(report, part.lift)
    verdict = (
        "the log cannot tell if that is better"
        if part.verdict == "cannot tell"
        else f"that is {part.verdict}"
    )
    return (
        f"The log can judge {part.share:.0%} of the choices of {name}. With the logged choice in "
        f"place of the others, {verdict}: a lift of {value} ({level(report)} {ends}). The others "
        f"{rest}"
    )


def backtest(report: Results) -> str:
    if not (arms := report.backtest):
        return ""
    if blind := [
        f"Arm {k} cannot be predicted from the others, because {backtest.doubt}."
        for k, backtest in arms.items()
        if backtest.doubt
    ]:
        return " ".join(blind)
    if not all(backtest.agree for backtest in arms.values()):
        return "The arms did not earn what each other's rounds predict, in all or on shared items."
    return "Each arm earned what the other arms' rounds predict, within the intervals."


def next_step(report: Results, name: str) -> str:
    plan = report.policies[name].plan
    if plan is None:
        return _AFTER_LEAK.get(report.policies[name].leak, "").format(name)
    policy = report.policies[name]
    nearest = policy.sensitivity[0] if policy.sensitivity else None
    if nearest and policy.doubt and nearest.code in _NOT_BY_LOGGING:
        return f"{nearest.remedy} Then judge {name} again."
    if nearest and nearest.overturns and nearest.code == "slot_weights_assumed":
        return f"{nearest.remedy} {_planned(report, name, plan)}"
    return _planned(report, name, plan)


def _planned(report: Results, name: str, plan: Plan) -> str:
    if plan.rounds_ab_test is None:
        why = plan.obstacle or "its lift is too small"
        return f"No amount of logging would settle {name}, because {why}."
    share = report.share(Interval(plan.lift, 0, 0, 0))
    size = f"{plan.lift:+,.3g}"
    if share is not None:
        size = f"{share.value:+,.0%}" if abs(share.value) >= 0.095 else f"{100 * share.value:+.2g}%"
    goal = f"a lift of {size} for {name} with {POWER:.0%} power"
    ways = [
        (plan.rounds_needed, "as logged today"),
        (plan.rounds_if_served, f"if it served {SERVED_SHARE:.0%} of traffic"),
        (plan.rounds_ab_test, "in a 50/50 A/B test"),
    ]
    reached = [
        f"{_length(plan, n)} {way}" for n, way in ways if n and (plan.days(n) or 0) <= MAX_DAYS
    ]
    if not reached:
        return f"To settle {goal} is out of reach: it would take over a year, even in an A/B test."
    sizes = "a log of about " + ", or ".join(filter(None, [", ".join(reached[:-1]), reached[-1]]))
    if (plan.days(plan.rounds_needed) or 0) > MAX_DAYS:
        return f"To settle {goal} is out of reach as logged today. It takes {sizes}."
    if plan.rounds_needed is None:
        never = f"No amount of today's logging would settle {goal}, because {plan.obstacle}."
        return f"{never} It takes {sizes}."
    return f"To settle {goal} takes {sizes}." + _ROUGH * plan.is_rough


def _length(plan: Plan, rounds: int) -> str:
    if (days := plan.days(rounds)) is None:
        return f"{rounds:,} rounds"
    return f"{in_days(days)} ({rounds:,} rounds)"


def in_days(days: float) -> str:
    days = math.ceil(days) if days < 100 else int(float(f"{days:.2g}"))
    return f"{days:,} day{'s' * (days > 1)}"


def corrections(report: Results, max_named: int | None = None) -> Iterator[str]:
    """Which verdicts survive Bonferroni's correction, if there are several to correct for."""
    pairs = {f"{c.first} against {c.second}": c for c in report.comparisons}
    results: Mapping[str, PolicyReport | Comparison]
    for what, results in (("candidates", report.policies), ("pairs", pairs)):
        given = [name for name, result in results.items() if result.verdict != "cannot tell"]
        names = [name for name in given if not results[name].survives_correction]
        lost = ", ".join(names[:max_named])
        if n_more := len(names) - len(names[:max_named]):
            lost += f" and {n_more} more"
        if len(results) > 1 and given:
            allowing = f"Allowing for the {len(results)} {what},"
            yield (
                f"{allowing} the log cannot tell for {lost}."
                if lost
                else f"{allowing} no verdict changes."
            )


def caveat(report: Results) -> str:
    """The correction for the number of candidates, if it costs one its verdict."""
    given = (p for p in report.policies.values() if p.verdict != "cannot tell")
    return "" if all(p.survives_correction for p in given) else next(corrections(report, 6), "")


def facts(policy: PolicyReport) -> list[str]:
    figures = policy.diagnostics
    lines = [f"Features: {', '.join(policy.features)}."] if policy.features else []
    if policy.weighted_features and policy.weighted_features != policy.features:
        lines.append(f"Weighted by: {', '.join(policy.weighted_features)}.")
    if policy.selected_features:
        lines.append(f"Selection kept: {', '.join(policy.selected_features)}.")
    size = f"{figures.effective_sample_size:,.0f}"
    if policy.item_sample_size is not None and f"{policy.item_sample_size:,.0f}" != size:
        size = f"{policy.item_sample_size:,.0f} by item and {size} by features"
    lines.append(
        f"Effective sample size {size}; "
        f"largest weight {figures.max_weight:,.1f}; mean weight {figures.mean_weight:.2f}."
    )
    direct = [_DIRECT_EFFECT] * (policy.has_direct_effect and policy.estimator == "adaptive")
    return [_RESTS_ON[policy.rests_on], *direct, *lines]


def checks(report: Results, policy: PolicyReport) -> list[str]:
    return [
        f"Since {one.cause}, the lift could be {range_cell(report, policy, one)}."
        for one in policy.sensitivity
    ]


def by_reward(report: Results) -> list[Results]:
    """The report on each reward, the first being this one."""
    return [report, *list(report.rewards.values())[1:]]


def warnings(report: Results) -> dict[str, str]:
    """Each once, with the candidates that it is about."""
    names_of: dict[str, list[str]] = {}
    for name, policy in report.policies.items():
        for warning in policy.warnings:
            names_of.setdefault(warning, []).append(name)
    return {warning: ", ".join(names) for warning, names in names_of.items()}


def segment_doubts(report: Results, name: str) -> Iterator[str]:
    """Why some segments have no verdict, whatever their intervals."""
    labels_of: dict[str, list[str]] = {}
    for label, segment in report.segments.items():
        if doubt := segment.policies[name].doubt:
            labels_of.setdefault(doubt, []).append(label)
    return (f"No verdict for {'; '.join(labels)}: {doubt}." for doubt, labels in labels_of.items())


def steps(report: Results) -> list[str]:
    """For the candidates that are not settled."""
    unsettled = (name for name, p in report.policies.items() if p.verdict == "cannot tell")
    return [step for name in unsettled if (step := next_step(report, name))]
