"""Results as the plain values that JSON can hold."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from ..intervals.interval import Interval
from ..verdicts.results import Comparison, Finding, Lists, Plan, PolicyReport, Results, WithinLog


def results(report: Results, ranking: pd.DataFrame) -> dict[str, Any]:
    """Return a report and its `ranking`, without the reports on segments, periods and rewards."""
    return {
        "policies": {name: _policy(report, policy) for name, policy in report.policies.items()},
        "comparisons": [_comparison(pair) for pair in report.comparisons],
        "ranking": [_finite(row) for row in ranking.reset_index().to_dict("records")],
        "guardrails": dict(report.guardrails),
        "sequential": report.sequential,
        "record": dict(report.record),
        "logged": _interval(report.logged),
        "n_rounds": report.n_rounds,
        "n_left_out": report.n_left_out,
        "n_trained_on": report.n_trained_on,
        "n_items": report.n_items,
        "alpha": report.alpha,
        "assumptions": list(report.assumptions),
        "notes": list(report.notes),
        "columns": {table: dict(uses) for table, uses in report.columns.items()},
        "ledger": [
            {"table": table, **outcome._asdict()}
            for table, outcomes in report.outcomes.items()
            for outcome in outcomes
        ],
        "remarks": list(report.remarks),
        "reward": report.reward,
        "lists": _lists(report.lists) if report.lists else None,
        "control": report.control,
        "backtest": {arm: _finite(asdict(backtest)) for arm, backtest in report.backtest.items()},
        "by": report.by,
    }


def _policy(report: Results, policy: PolicyReport) -> dict[str, Any]:
    relative_lift = report.share(policy.lift)
    return {
        **_interval(policy.estimates[policy.estimator]),
        "estimator": policy.estimator,
        "lift": _interval(policy.lift),
        "verdict": policy.verdict,
        "reason": policy.reason,
        "rests_on": policy.rests_on,
        "has_direct_effect": policy.has_direct_effect,
        "survives_correction": policy.survives_correction,
        "features": list(policy.features),
        "weighted_features": list(policy.weighted_features),
        "selected_features": list(policy.selected_features),
        "estimates": {key: _interval(estimate) for key, estimate in policy.estimates.items()},
        "diagnostics": dict(policy.diagnostics),
        "item_sample_size": policy.item_sample_size,
        "warnings": list(policy.warnings),
        "warning_codes": list(policy.warning_codes),
        "relative_lift": _interval(relative_lift) if relative_lift else None,
        "per_list": _interval(policy.per_list) if policy.per_list else None,
        "rounds_needed": policy.rounds_needed,
        "days_needed": policy.days_needed,
        "leak": policy.leak,
        "within_log": _within_log(policy.within_log) if policy.within_log else None,
        "log_only": _finding(policy.log_only) if policy.log_only else None,
        "sensitivity": [_finite(asdict(check)) for check in policy.sensitivity],
        "like_for_like": _finding(policy.like_for_like) if policy.like_for_like else None,
        "guardrails": dict(policy.guardrails),
        "break_even": policy.break_even,
        "hidden_cause": policy.hidden_cause,
        "plan": _plan(policy.plan) if policy.plan else None,
        "exploration": [{"epsilon": e, **_interval(value)} for e, value in policy.exploration],
    }


def _comparison(pair: Comparison) -> dict[str, Any]:
    return {
        "first": pair.first,
        "second": pair.second,
        **_interval(pair.difference),
        "verdict": pair.verdict,
        "survives_correction": pair.survives_correction,
    }


def _lists(lists: Lists) -> dict[str, Any]:
    weights = {str(slot): weight for slot, weight in lists.slot_weights.items()}
    intervals = {str(slot): list(ends) for slot, ends in (lists.slot_intervals or {}).items()}
    return asdict(lists) | {"slot_weights": weights, "slot_intervals": intervals}


def _plan(plan: Plan) -> dict[str, Any]:
    return asdict(plan) | {"ways": [asdict(way) for way in plan.ways]}


def _within_log(within: WithinLog) -> dict[str, Any]:
    numbers = {key: getattr(within, key) for key in ("value", "lower", "upper", "share")}
    return _finite(numbers) | _finding(within)


def _finding(finding: Finding | WithinLog) -> dict[str, Any]:
    return {
        "lift": _interval(finding.lift),
        "relative_lift": _interval(finding.relative_lift) if finding.relative_lift else None,
        "verdict": finding.verdict,
    }


def _interval(interval: Interval) -> dict[str, float | None]:
    return _finite({key: float(number) for key, number in vars(interval).items()})


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    """Put None in place of each infinity and NaN."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in values.items()
    }
