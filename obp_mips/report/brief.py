"""What a reader needs for the decision, in words that need no manual."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..verdicts.results import PolicyReport, Results
from . import findings, plans
from .formatting import baseline, level, lift_cells
from .layout import Table, Tables
from .lookups import by_reward, merit, ranking_finding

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
    """Drop the flags from a text, and replace its terms of art. The user's names are kept."""
    names = sorted([*report.policies, *report.rewards, report.reward], key=len, reverse=True)
    at_risk = "|".join(re.escape(name) for name in names if re.search("round|policy|--", name))
    # The odd pieces are quoted words and those names. The even ones are the text between them.
    pieces = re.split(f"('[^' ]*'|{at_risk or '$^'})", text)
    for pattern, words in _WORDS.items():
        pieces[::2] = [re.sub(pattern, words, piece) for piece in pieces[::2]]
    return "".join(pieces)


def _basis(report: Results, name: str) -> str:
    """Say what a verdict rests on, beyond the log."""
    policy = report.policies[name]
    if policy.verdict == "cannot tell":
        return ""
    premises = []
    log_agrees = policy.log_only is not None and policy.log_only.verdict == policy.verdict
    if policy.rests_on == "model" and not log_agrees:
        premises.append("a model of the reward")
    if report.lists and report.lists.stopping:
        premises.append("a model of users who leave after a click")
    if report.lists and report.lists.slot_weights:
        premises.append("lower slots simply being seen less")
    if policy.leak == "unchecked":
        premises.append(f"{name} not having been trained on this log, which could not be checked")
    if premises:
        return f"The verdict rests on {', and on '.join(premises)}."
    if findings.log_alone(report, name):  # That sentence says so already.
        return ""
    return "The verdict rests on the log alone, with no model."


def findings_of(report: Results, name: str) -> Iterator[str]:
    """Return the sentences that follow a candidate's verdict."""
    texts = (
        findings.log_alone(report, name),
        _basis(report, name),
        findings.nearest_check(report, name),
        findings.by_features(report, name),
        findings.within_log(report, name),
        findings.like_for_like(report, name),
        findings.guardrails(report, name),
    )
    return (plain(text, report) for text in texts if text)


def remarks(report: Results) -> list[str]:
    """Return the sentences that follow the verdicts of all candidates."""
    texts = (findings.correction_caveat(report), findings.backtest(report))
    return [plain(text, report) for text in texts if text]


def warnings(report: Results) -> list[str]:
    """Return each warning once. Other rewards add only the codes that the first does not have."""
    labels_of: dict[str, list[str]] = {}
    for result in by_reward(report):
        for name, policy in result.policies.items():
            label = name if result is report else f"{name} on {result.reward}"
            for code, text in zip(policy.warning_codes, policy.warnings, strict=False):
                labels = labels_of.setdefault(text, [])
                is_new = result is report or code not in report.policies[name].warning_codes
                if is_new and label not in labels:
                    labels.append(label)
    texts = (f"{', '.join(labels)}: {text}" for text, labels in labels_of.items() if labels)
    return [plain(text, report) for text in texts]


def next_steps(report: Results) -> list[str]:
    """Say what to launch, then what to try in part, then what would settle the rest."""
    steps = []
    sentences = (text for step in plans.steps(report) for text in re.split(r"(?<=\.) ", step))
    if distinct := dict.fromkeys(sentences):
        steps.append(" ".join(plain(sentence, report) for sentence in distinct))
    better = []
    for name, policy in report.policies.items():
        if "better" in (policy.verdict, ranking_finding(policy).verdict):
            better.append(name)
        if policy.doubt and policy.within_log and policy.within_log.verdict == "better":
            steps.insert(0, f"Try the part of {name} that the log can judge.")
    if better:
        best = max(better, key=lambda name: _merit_then_lift(report.policies[name]))
        steps.insert(0, _launch_advice(report, best))
    return steps or [f"Keep {plain(baseline(report), report)}: no candidate is shown to beat it."]


def _merit_then_lift(policy: PolicyReport) -> tuple[bool, bool, float]:
    return *merit(policy), ranking_finding(policy).lift.value


def _launch_advice(report: Results, name: str) -> str:
    """Say whether to launch a candidate that is better as it is served, like for like, or both."""
    policy = report.policies[name]
    if broken := [reward for reward, status in policy.guardrails.items() if status == "fails"]:
        return f"Do not launch {name}: it breaks the guardrail on {' and '.join(broken)}."
    log_more = f"Log more before you launch {name}"
    if unsure := [reward for reward, status in policy.guardrails.items() if status != "holds"]:
        return f"{log_more}: the guardrail on {' and '.join(unsure)} is open."
    ranking = ranking_finding(policy)
    if ranking.verdict != "better":
        if ranking.lift.upper <= 0:
            return f"Keep production's ranking: {name} gains only by how it explores."
        return f"{log_more}: its gain may come only from how it explores."
    leads_a_sweep = len(report.tables) > len(report.policies)
    if leads_a_sweep and report.places[0].lower <= 0:
        return (
            f"{name} may only be the luckiest of the candidates. Judge it again on new impressions."
        )
    unguarded = [k for k in report.rewards if k != report.reward and k not in policy.guardrails]
    harmed = [k for k in unguarded if report.rewards[k].policies[name].verdict == "worse"]
    cost = f", if its loss on {' and '.join(harmed)} is acceptable" if harmed else ""
    how = "" if policy.verdict == "better" else ", with production's exploration,"
    return f"Take {name}{how} to an A/B test or a gradual launch{cost}."


def table(report: Results) -> Table:
    rows = [["", "reward", "value", "lift", level(report), "verdict"]]
    production = plain(baseline(report), report)
    for result in by_reward(report):
        tables = Tables(result)
        rows.append([production, result.reward, tables.cells(result.logged)[0], "", "", ""])
        for name, policy in result.policies.items():
            lift = (plain(cell, report) for cell in lift_cells(result, policy.lift))
            rows.append([name, result.reward, tables.value(policy)[0], *lift, policy.verdict])
    return rows
