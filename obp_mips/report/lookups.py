"""The parts of a report that its sentences, tables and plots are about."""

from __future__ import annotations

from ..verdicts.results import Finding, PolicyReport, Results


def by_reward(report: Results) -> list[Results]:
    """Return the report on each reward, starting with this one."""
    return [report, *list(report.rewards.values())[1:]]


def judged(report: Results) -> dict[str, PolicyReport]:
    """Return the candidates that have not seen the log, since only their figures mean something."""
    return {name: policy for name, policy in report.policies.items() if not policy.has_seen_log}


def ranking_finding(policy: PolicyReport) -> Finding | PolicyReport:
    """Return the lift and verdict of a ranking apart from its exploration, if that is known."""
    return policy.like_for_like or policy


def merit(policy: PolicyReport) -> tuple[bool, bool]:
    """Return what counts before the size of its lift, in choosing a candidate to launch."""
    return policy.keeps_guardrails, ranking_finding(policy).verdict == "better"
