"""The sentences on what was found. One that does not apply is an empty string."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ..intervals.interval import Interval
from ..verdicts.results import Comparison, Finding, PolicyReport, Results
from .formatting import WITHHELD, baseline, level, lift_cells, percent, range_cell

_DIRECT_EFFECT = "Items differ beyond their features, so MIPS on features alone may be biased here."
_GUARDRAIL_STATUS = {"holds": "holds", "fails": "fails", "cannot tell": "is not shown to hold"}
_RESTS_ON = {
    "log": "The logged items themselves support this interval.",
    "model": "This interval needs a model: of the reward from the features, ranks or scores, or of "
    "the list's slots.",
}


def verdict_parts(report: Results, name: str) -> tuple[str, str, str]:
    """Return the verdict's sentence in three: the words before the verdict, it, and the rest."""
    policy = report.policies[name]
    question = f" if {name} is better on {report.reward}"
    if policy.has_seen_log:
        because = f"because {policy.doubt}. Its lift is {WITHHELD}"
        return "The log ", policy.verdict, f"{question}, {because}."
    value, ends = lift_cells(report, policy.lift)
    lift = f"a lift of {value} ({level(report)} {ends})"
    if policy.verdict == "cannot tell":
        but = f", but {policy.doubt}" if policy.doubt else ""
        return "The log ", policy.verdict, f"{question}: {lift}{but}."
    if policy.hidden_cause is not None:
        lift += (
            ", if nothing unlogged decided what was shown. A hidden cause that made both an "
            f"item and a reward {policy.hidden_cause:.2f} times as likely could overturn it"
        )
    return f"{name} is ", policy.verdict, f" than {baseline(report)} on {report.reward}: {lift}."


def nearest_check(report: Results, name: str) -> str:
    """Say which check is nearest to overturning the verdict, and what would settle it."""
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
    """Say what the log shows with no model of the reward."""
    policy = report.policies[name]
    if policy.log_only is None or policy.has_seen_log or not policy.log_only.lift.width:
        return ""
    how = "with no reward model"
    has_model = report.record.get("options", {}).get("reward_model") is not None
    if has_model and "reward_model_unused" not in policy.warning_codes:
        how = "which your reward model cannot bias"
    log_only = distinct_log_only(report, name)
    if log_only is None:
        return f"That interval is from the log alone, {how}."
    says = f"says {log_only.verdict}"
    if log_only.verdict == "cannot tell":
        says = "cannot tell" if log_only.lift.holds(0) else "has no verdict"
    _, ends = lift_cells(report, log_only.lift)
    return f"The log alone, {how}, {says}: {ends}."


def distinct_log_only(report: Results, name: str) -> Finding | None:
    """Return the finding of the log alone, unless it would read the same as the headline."""
    policy = report.policies[name]
    if policy.log_only is None:
        return None
    _, headline_ends = lift_cells(report, policy.lift)
    _, log_only_ends = lift_cells(report, policy.log_only.lift)
    is_same = log_only_ends == headline_ends and policy.log_only.verdict == policy.verdict
    return None if is_same else policy.log_only


def like_for_like(report: Results, name: str) -> str:
    """Say how much of the lift is due to the ranking, if the two policies explore differently."""
    policy = report.policies[name]
    ranking = policy.like_for_like
    if ranking is None or policy.has_seen_log:
        return ""
    start = f"It does not explore as {baseline(report)} does."
    if not ranking.lift.width:
        return f"{start} It ranks the same, so none of its lift is due to its ranking."
    value, ends = lift_cells(report, ranking.lift)
    verdict = "the log cannot tell" if ranking.verdict == "cannot tell" else ranking.verdict
    return f"{start} Like for like, its ranking gives {value} ({ends}): {verdict}."


def guardrails(report: Results, name: str) -> str:
    sentences = []
    for reward, status in report.policies[name].guardrails.items():
        size = report.guardrails[reward]
        logged = abs(report.rewards[reward].logged.value) if report.rewards else 0
        # An amount is shown as a share too, in case its percent sign was forgotten.
        if "%" not in size and logged:
            size += f" ({percent(float(size) / logged, 0)})"
        sentences.append(f"The guardrail of {size} on {reward} {_GUARDRAIL_STATUS[status]}.")
    return " ".join(sentences)


def by_features(report: Results, name: str) -> str:
    """Give the lift by MIPS, for a team that trusts its features, if the log needs a model."""
    policy = report.policies[name]
    mips = policy.estimates.get("snmips")
    is_wanted = policy.estimator == "adaptive" and policy.rests_on == "model"
    if not (mips and is_wanted) or policy.has_direct_effect or policy.doubt:
        return ""
    value, lower, upper = (x - report.logged.value for x in (mips.value, mips.lower, mips.upper))
    lift, _ = lift_cells(report, Interval(value, lower, upper, mips.std_error))
    return f"If the features explain all differences between items, MIPS gives {lift}."


def within_log(report: Results, name: str) -> str:
    """Say what the log can judge of a candidate, if that is not all of its choices."""
    policy = report.policies[name]
    within = policy.within_log
    if within is None or within.share > 0.99:
        return ""
    must_earn = (
        f"must earn {policy.break_even:.3g} a round for {name} to break even, where the log "
        f"earned {report.logged.value:.3g}."
    )
    if within.share < 0.005:
        return f"The log can judge next to none of the choices of {name}. They {must_earn}"
    if within.lift.lower == within.lift.upper == 0:
        return (
            f"The log can judge only the {within.share:.0%} of the choices of {name} that are its "
            f"own too. The others {must_earn}"
        )
    value, ends = lift_cells(report, within.lift)
    verdict = f"that is {within.verdict}"
    if within.verdict == "cannot tell":
        verdict = "the log cannot tell if that is better"
    return (
        f"The log can judge {within.share:.0%} of the choices of {name}. With the logged choice in "
        f"place of the others, {verdict}: a lift of {value} ({level(report)} {ends}). The others "
        f"{must_earn}"
    )


def backtest(report: Results) -> str:
    if not report.backtest:
        return ""
    doubts = [
        f"Arm {arm} cannot be predicted from the others, because {result.doubt}."
        for arm, result in report.backtest.items()
        if result.doubt
    ]
    if doubts:
        return " ".join(doubts)
    if not all(result.agree for result in report.backtest.values()):
        return "The arms did not earn what each other's rounds predict, in all or on shared items."
    return "Each arm earned what the other arms' rounds predict, within the intervals."


def corrections(report: Results, max_named: int | None = None) -> Iterator[str]:
    """Say which verdicts are lost to Bonferroni's correction, for candidates and then for pairs."""
    pairs = {f"{c.first} against {c.second}": c for c in report.comparisons}
    results: Mapping[str, PolicyReport | Comparison]
    for noun, results in (("candidates", report.policies), ("pairs", pairs)):
        decided = [name for name, result in results.items() if result.verdict != "cannot tell"]
        if len(results) < 2 or not decided:
            continue
        lost = [name for name in decided if not results[name].survives_correction]
        names = ", ".join(lost[:max_named])
        if max_named is not None and len(lost) > max_named:
            names += f" and {len(lost) - max_named} more"
        outcome = f"the log cannot tell for {names}" if names else "no verdict changes"
        yield f"Allowing for the {len(results)} {noun}, {outcome}."


def correction_caveat(report: Results) -> str:
    """Give the correction for the number of candidates, if it costs one of them its verdict."""
    decided = (policy for policy in report.policies.values() if policy.verdict != "cannot tell")
    if all(policy.survives_correction for policy in decided):
        return ""
    return next(corrections(report, max_named=6), "")


def facts(policy: PolicyReport) -> list[str]:
    """Say what the interval rests on, which features it used, and how even its weights are."""
    figures = policy.diagnostics
    lines = [_RESTS_ON[policy.rests_on]]
    if policy.has_direct_effect and policy.estimator == "adaptive":
        lines.append(_DIRECT_EFFECT)
    if policy.features:
        lines.append(f"Features: {', '.join(policy.features)}.")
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
    return lines


def checks(report: Results, policy: PolicyReport) -> list[str]:
    return [
        f"Since {check.cause}, the lift could be {range_cell(report, policy, check)}."
        for check in policy.sensitivity
    ]


def warnings(report: Results) -> list[str]:
    """Return each warning once, after the names of the candidates that it is about."""
    names_of: dict[str, list[str]] = {}
    for name, policy in report.policies.items():
        for warning in policy.warnings:
            names_of.setdefault(warning, []).append(name)
    return [f"{', '.join(names)}: {warning}" for warning, names in names_of.items()]


def segment_doubts(report: Results, name: str) -> list[str]:
    """Say why some segments have no verdict, whatever their intervals."""
    labels_of: dict[str, list[str]] = {}
    for label, segment in report.segments.items():
        if doubt := segment.policies[name].doubt:
            labels_of.setdefault(doubt, []).append(label)
    return [f"No verdict for {'; '.join(labels)}: {doubt}." for doubt, labels in labels_of.items()]
