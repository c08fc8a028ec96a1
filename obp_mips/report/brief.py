"""What a reader needs for the decision, in words that need no manual."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..verdicts.results import PolicyReport, Results
from . import findings
from .layout import Table, Tables

_WORDS = {
    r" \(--[^()]*\)": "",
    r"\b[Tt]he (stated )?logging policy\b": "production",
    r"(?<=\. )production": "Production",
    r"(?<=\d )a round\b": "per impression",
    r"\ba round\b": "an impression",
    r"\bround(?=s?\b)": "impression",
    r"\bRounds\b": "Impressions",
}


def plain(text: str, report: Results) -> str:
    """Without flags and terms of art. The user's own names stay as they are."""
    names = sorted([*report.policies, *report.rewards, report.reward], key=len, reverse=True)
    spelled = "|".join(re.escape(name) for name in names if re.search("round|policy|--", name))
    pieces = re.split(f"('[^' ]*'|{spelled or '$^'})", text)
    for pattern, words in _WORDS.items():
        pieces[::2] = [re.sub(pattern, words, piece) for piece in pieces[::2]]
    return "".join(pieces)


def basis(report: Results, name: str) -> str:
    """What a verdict rests on, beyond the log."""
    policy, lists = report.policies[name], report.lists
    if policy.verdict == "cannot tell":
        return ""
    parts = []
    is_proved = policy.log_only is not None and policy.log_only.verdict == policy.verdict
    if policy.rests_on == "model" and not is_proved:
        parts.append("a model of the reward")
    if lists and lists.stopping:
        parts.append("a model of users who leave after a click")
    if lists and lists.slot_weights:
        parts.append("lower slots simply being seen less")
    if policy.leak == "unchecked":
        parts.append(f"{name} not having been trained on this log, which could not be checked")
    if not parts and findings.log_alone(report, name):
        return ""
    return f"The verdict rests on {', and on '.join(parts) or 'the log alone, with no model'}."


def findings_of(report: Results, name: str) -> Iterator[str]:
    """What stands beside a verdict's sentence."""
    texts = (
        findings.log_alone(report, name),
        basis(report, name),
        findings.nearest_check(report, name),
        findings.by_features(report, name),
        findings.provable(report, name),
        findings.like_for_like(report, name),
        findings.guardrails(report, name),
    )
    return (plain(text, report) for text in texts if text)


def warnings(report: Results) -> list[str]:
    """Of every reward, each once."""
    names_of: dict[str, dict[str, None]] = {}
    for result in findings.by_reward(report):
        for name, policy in result.policies.items():
            for code, text in zip(policy.warning_codes, policy.warnings, strict=False):
                is_own = result is report or code not in report.policies[name].warning_codes
                label = name if result is report else f"{name} on {result.reward}"
                names_of.setdefault(text, {}).update({label: None} if is_own else {})
    return [
        plain(f"{', '.join(names)}: {text}", report) for text, names in names_of.items() if names
    ]


def _advice(report: Results, name: str) -> str:
    """On a candidate that is better: as it is served, like for like, or both."""
    policy = report.policies[name]
    if broken := [k for k, status in policy.guardrails.items() if status == "fails"]:
        return f"Do not launch {name}: it breaks the guardrail on {' and '.join(broken)}."
    if unsure := [k for k, status in policy.guardrails.items() if status != "holds"]:
        return (
            f"Log more before you launch {name}: the guardrail on {' and '.join(unsure)} is open."
        )
    if (twin := findings.of_ranking(policy)).verdict != "better":
        if twin.lift.upper <= 0:
            return f"Keep production's ranking: {name} gains only by how it explores."
        return f"Log more before you launch {name}: its gain may come only from how it explores."
    if len(report.tables) > len(report.policies) and report.places[0].lower <= 0:  # Of a sweep.
        return (
            f"{name} may only be the luckiest of the candidates. Judge it again on new impressions."
        )
    others = [k for k in report.rewards if k != report.reward and k not in policy.guardrails]
    harmed = [k for k in others if report.rewards[k].policies[name].verdict == "worse"]
    cost = f", if its loss on {' and '.join(harmed)} is acceptable" if harmed else ""
    how = "" if policy.verdict == "better" else ", with production's exploration,"
    return f"Take {name}{how} to an A/B test or a gradual launch{cost}."


def _merit(policy: PolicyReport) -> tuple[bool, bool, float]:
    return *findings.merit(policy), findings.of_ranking(policy).lift.value


def next_steps(report: Results) -> list[str]:
    policies = report.policies
    better = [
        k
        for k, one in policies.items()
        if "better" in (one.verdict, findings.of_ranking(one).verdict)
    ]
    sentences = (one for step in findings.steps(report) for one in re.split(r"(?<=\.) ", step))
    steps = [plain(sentence, report) for sentence in dict.fromkeys(sentences)]
    steps = [" ".join(steps)] if steps else []
    if better:
        steps.insert(0, _advice(report, max(better, key=lambda name: _merit(policies[name]))))
    for name, policy in report.policies.items():
        if policy.doubt and policy.within_log and policy.within_log.verdict == "better":
            steps.insert(bool(better), f"Try the part of {name} that the log can judge.")
    return steps or [
        f"Keep {plain(findings.baseline(report), report)}: no candidate is shown to beat it."
    ]


def table(report: Results) -> Table:
    rows = [["", "reward", "value", "lift", findings.level(report), "verdict"]]
    for result in findings.by_reward(report):
        tables, logged = Tables(result), plain(findings.baseline(report), report)
        rows.append([logged, result.reward, tables.cells(result.logged)[0], "", "", ""])
        for name, policy in result.policies.items():
            lift = (plain(cell, report) for cell in findings.lift_cells(result, policy.lift))
            rows.append([name, result.reward, tables.value(policy)[0], *lift, policy.verdict])
    return rows
