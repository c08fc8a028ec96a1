"""The last stage: from the engine's evaluations to a verdict on each candidate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..alerts import Alert
from ..diagnostics.hidden_causes import strength_to_overturn
from ..engine import lifts
from ..engine.conclude import Evaluation
from ..engine.lists import SLOTS
from ..engine.overlap import Overlap
from ..engine.study import Run
from ..engine.within_log import Provable
from ..intervals.interval import Interval, weighted_mean
from ..policies.support import MAX_UNSUPPORTED_MASS
from ..selection.slope import path_frame
from ..weights.core.item_features import EXACT, FINE
from . import rule
from .exploration import Exploration
from .plans import plan
from .results import Finding, Plan, PolicyReport, WithinLog
from .ways import Ways

USUAL_LIFT = 0.05
WITHHELD = Interval(math.nan, -math.inf, math.inf, math.inf)
NO_LIFT = Interval(0.0, 0.0, 0.0, 0.0)


def judge(
    name: str, run: Run, dims: Sequence[str], min_lift: float | None, explored: Exploration | None
) -> PolicyReport:
    """Give one candidate its verdict, with all that the report says about it.

    `dims` names the embedding's dimensions, and `min_lift` is the lift to plan more logging for.
    """
    evaluation, alpha, sample = run.evaluations[name], run.alpha, run.log.sampled[name]
    headline, conclusions = evaluation.headline, evaluation.conclusions
    part = run.provable.get(name)
    alerts = _alerts(evaluation, part)
    ruling = rule.on_lift(evaluation, headline, alerts, alpha)
    hidden_cause = None
    if not ruling.doubt and rule.is_logging_policy(evaluation):
        ruling = replace(ruling, lift=NO_LIFT, verdict=rule.CANNOT_TELL, reason=rule.SAME)
    elif ruling.verdict != rule.CANNOT_TELL and evaluation.check is None:
        sums = headline.sums
        spread = math.sqrt(sums.covariance("reward", "reward"))
        hidden_cause = strength_to_overturn(
            ruling.lift, sums.baseline[0], sums.reward_range, spread
        )
        reason = f"{ruling.reason}, if the assumption about the logging policy holds"
        ruling = replace(ruling, reason=reason)
    strict = alpha / len(run.evaluations)
    corrected = rule.on_lift(evaluation, evaluation.again(strict), alerts, strict)
    path = path_frame(next((c.selection for c in conclusions.values() if c.selection), None))
    path["dims"] = [tuple(dims[dim] for dim in subset) for subset in path["dims"]]
    weighted = sample.resolved(evaluation.used.dims)
    report = PolicyReport(
        estimator=next(iter(conclusions)),
        estimates={key: conclusion.interval for key, conclusion in conclusions.items()},
        lift=ruling.lift,
        verdict=ruling.verdict,
        reason=ruling.reason,
        doubt=ruling.doubt,
        features=tuple(name for name in dims if weighted and not name.endswith((FINE, EXACT))),
        selection_path=path,
        diagnostics=evaluation.diagnostics,
        warnings=tuple(alert.text for alert in evaluation.alerts),
        sample_weights=sample.weights(weighted),
        rests_on="model" if headline.needs_list_model else headline.rests_on,
        weighted_features=tuple(dims[dim] for dim in weighted),
        survives_correction=corrected.verdict == ruling.verdict != rule.CANNOT_TELL,
        has_direct_effect=headline.has_direct_effect or bool(evaluation.having("direct_effect")),
        plan=_plan(name, run, ruling, min_lift),
        exploration=explored.curve(headline.interval) if explored else (),
        slots_per_list=run.log.lists.mean_length if run.log.lists else None,
        item_sample_size=_item_sample_size(evaluation),
        warning_codes=tuple(alert.code for alert in evaluation.alerts),
        relative_lift=lifts.relative(ruling.lift, headline, alpha),
        leak=evaluation.leak.kind,
        hidden_cause=hidden_cause,
        log_only=_finding(evaluation, alpha, by_the_log=True) if evaluation.check else None,
        like_for_like=_finding(evaluation.twin, alpha) if evaluation.twin else None,
        sensitivity=() if ruling.lift is NO_LIFT else ruling.ranges,
    )
    if part is not None:
        break_even = _break_even(part, evaluation)
        report = replace(report, within_log=_within_log(part, alpha), break_even=break_even)
    return _withheld(report) if report.has_seen_log else report


def _alerts(evaluation: Evaluation, part: Provable | None) -> list[Alert]:
    """Return the warnings. That of unsupported choices gets their exact share, if it is known."""
    if part is None:
        return list(evaluation.alerts)
    doubt = f"the log says nothing of {1 - part.share:.0%} of what it would show"
    return [
        alert._replace(doubt=doubt) if alert.code == "unsupported" and alert.doubt else alert
        for alert in evaluation.alerts
    ]


def _plan(name: str, run: Run, ruling: rule.Ruling, min_lift: float | None) -> Plan | None:
    """Say how much logging would settle the lift and, without a verdict, compare the ways."""
    evaluation, sample = run.evaluations[name], run.log.sampled[name]
    if run.is_period or evaluation.leak.is_found:
        return None
    sums = evaluation.headline.sums
    # A lift that is mostly a guess is nothing to plan for.
    is_guess = bool(ruling.doubt) and evaluation.diagnostics.unsupported_mass > MAX_UNSUPPORTED_MASS
    is_guess |= any(one.overturns and one.code == SLOTS.code for one in ruling.ranges)
    lift = min_lift or (USUAL_LIFT * abs(sums.baseline[0]) if is_guess else ruling.lift.value)
    overlap = Overlap.of(sample, sample.resolved(evaluation.used.dims))
    n_days = run.log.summary.n_days
    planned = plan(evaluation, overlap, lift, run.alpha)
    planned = replace(planned, rounds_per_day=sums.count / n_days if n_days else n_days)
    if ruling.verdict != rule.CANNOT_TELL:
        return planned
    ways = Ways(name, run.log, evaluation, overlap, planned, run.alpha)
    return replace(planned, ways=ways.compared())


def _finding(evaluation: Evaluation, alpha: float, *, by_the_log: bool = False) -> Finding:
    conclusion, alerts = evaluation.headline, evaluation.alerts
    if by_the_log and evaluation.check:
        conclusion, alerts = evaluation.check, evaluation.check_alerts
    if evaluation.leak.is_found:
        return Finding(WITHHELD, None, rule.CANNOT_TELL)
    if rule.is_logging_policy(evaluation):
        return Finding(NO_LIFT, lifts.relative(NO_LIFT, conclusion, alpha), rule.CANNOT_TELL)
    ruling = rule.on_lift(evaluation, conclusion, alerts, alpha)
    return Finding(ruling.lift, lifts.relative(ruling.lift, conclusion, alpha), ruling.verdict)


def _within_log(part: Provable, alpha: float) -> WithinLog:
    evaluation = part.evaluation
    assert evaluation is not None
    ruling = rule.on_lift(evaluation, evaluation.headline, evaluation.alerts, alpha)
    estimate, lift, verdict = evaluation.headline.interval, ruling.lift, ruling.verdict
    if rule.is_logging_policy(evaluation):
        estimate = lifts.logged(evaluation.headline.sums, alpha)
        lift, verdict = NO_LIFT, rule.CANNOT_TELL
    relative = lifts.relative(lift, evaluation.headline, alpha)
    return WithinLog(
        estimate.value, estimate.lower, estimate.upper, verdict, part.share, lift, relative
    )


def _break_even(part: Provable, evaluation: Evaluation) -> float:
    """Return the mean reward that the unsupported choices need, for a lift of 0."""
    assert evaluation.check is not None
    kept = part.seen_share * weighted_mean(evaluation.check.sums, normalized=True)[0]
    return (evaluation.headline.sums.baseline[0] - kept) / (1 - part.share)


def _withheld(report: PolicyReport) -> PolicyReport:
    """Withhold a leaking candidate's lift. Its estimates stay, unbounded, to show the harm."""
    estimates = {k: replace(WITHHELD, value=one.value) for k, one in report.estimates.items()}
    return replace(report, estimates=estimates, lift=WITHHELD, relative_lift=None, exploration=())


def _item_sample_size(evaluation: Evaluation) -> float | None:
    if evaluation.check is None:
        return None
    return float(evaluation.check.sums.effective_count("weight"))
