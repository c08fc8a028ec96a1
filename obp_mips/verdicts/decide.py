"""The last stage: from the engine's evaluations to a verdict on each candidate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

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
from .results import Finding, PolicyReport, WithinLog
from .ways import Ways

USUAL_LIFT = 0.05
WITHHELD = Interval(math.nan, -math.inf, math.inf, math.inf)
NO_LIFT = Interval(0.0, 0.0, 0.0, 0.0)


def judge(
    name: str, run: Run, dims: Sequence[str], min_lift: float | None, explored: Exploration | None
) -> PolicyReport:
    """`dims` names the embedding's dimensions."""
    evaluation, alpha, sample = run.evaluations[name], run.alpha, run.log.sampled[name]
    headline, conclusions = evaluation.headline, evaluation.conclusions
    alerts = list(evaluation.alerts)
    if part := run.provable.get(name):
        doubt = f"the log says nothing of {1 - part.share:.0%} of what it would show"
        alerts = [
            a._replace(doubt=doubt) if a.code == "unsupported" and a.doubt else a for a in alerts
        ]
    ruling, hidden_cause = rule.on_lift(evaluation, headline, alerts, alpha), None
    lift, verdict, reason, doubt = ruling.lift, ruling.verdict, ruling.reason, ruling.doubt
    if not doubt and rule.is_logging_policy(evaluation):
        lift, verdict, reason = NO_LIFT, "cannot tell", rule.SAME
    elif verdict != "cannot tell" and evaluation.check is None:
        sums = headline.sums
        spread = math.sqrt(sums.covariance("reward", "reward"))
        hidden_cause = strength_to_overturn(lift, sums.baseline[0], sums.reward_range, spread)
        reason += ", if the assumption about the logging policy holds"
    strict = alpha / len(run.evaluations)
    corrected = rule.on_lift(evaluation, evaluation.again(strict), alerts, strict)
    path = path_frame(next((c.selection for c in conclusions.values() if c.selection), None))
    path["dims"] = [tuple(dims[dim] for dim in subset) for subset in path["dims"]]
    weighted = sample.resolved(evaluation.used.dims)
    planned = None
    if not (run.is_period or evaluation.leak.is_found):
        # A lift that is mostly a guess is nothing to plan for.
        is_guess = bool(doubt) and evaluation.diagnostics.unsupported_mass > MAX_UNSUPPORTED_MASS
        is_guess |= any(one.overturns and one.code == SLOTS.code for one in ruling.ranges)
        wanted = min_lift or (
            USUAL_LIFT * abs(headline.sums.baseline[0]) if is_guess else lift.value
        )
        planned, n_days = (
            plan(evaluation, overlap := Overlap.of(sample, weighted), wanted, alpha),
            run.log.summary.n_days,
        )
        planned = replace(planned, rounds_per_day=n_days and headline.sums.count / n_days)
        if verdict == "cannot tell":
            planned = replace(
                planned, ways=Ways(name, run.log, evaluation, overlap, planned, alpha).compared()
            )
    report = PolicyReport(
        estimator=next(iter(conclusions)),
        estimates={key: conclusion.interval for key, conclusion in conclusions.items()},
        lift=lift,
        verdict=verdict,
        reason=reason,
        doubt=doubt,
        features=tuple(name for name in dims if weighted and not name.endswith((FINE, EXACT))),
        selection_path=path,
        diagnostics=evaluation.diagnostics,
        warnings=tuple(alert.text for alert in evaluation.alerts),
        sample_weights=sample.weights(weighted),
        rests_on="model" if headline.needs_list_model else headline.rests_on,
        weighted_features=tuple(dims[dim] for dim in weighted),
        survives_correction=corrected.verdict == verdict != "cannot tell",
        has_direct_effect=headline.has_direct_effect or bool(evaluation.having("direct_effect")),
        plan=planned,
        exploration=explored.curve(headline.interval) if explored else (),
        slots_per_list=run.log.lists.mean_length if run.log.lists else None,
        item_sample_size=_item_sample_size(evaluation),
        warning_codes=tuple(alert.code for alert in evaluation.alerts),
        relative_lift=lifts.relative(lift, headline, alpha),
        leak=evaluation.leak.kind,
        hidden_cause=hidden_cause,
        log_only=_finding(evaluation, alpha, by_the_log=True) if evaluation.check else None,
        like_for_like=_finding(evaluation.twin, alpha) if evaluation.twin else None,
        sensitivity=() if lift is NO_LIFT else ruling.ranges,
    )
    if part is not None:
        report = replace(
            report, within_log=_within_log(part, alpha), break_even=_break_even(part, evaluation)
        )
    return _withheld(report) if report.has_seen_log else report


def _finding(evaluation: Evaluation, alpha: float, by_the_log: bool = False) -> Finding:
    conclusion, alerts = evaluation.headline, evaluation.alerts
    if by_the_log and evaluation.check:
        conclusion, alerts = evaluation.check, evaluation.check_alerts
    if evaluation.leak.is_found:
        return Finding(WITHHELD, None, "cannot tell")
    if rule.is_logging_policy(evaluation):
        return Finding(NO_LIFT, lifts.relative(NO_LIFT, conclusion, alpha), "cannot tell")
    ruling = rule.on_lift(evaluation, conclusion, alerts, alpha)
    return Finding(ruling.lift, lifts.relative(ruling.lift, conclusion, alpha), ruling.verdict)


def _within_log(part: Provable, alpha: float) -> WithinLog:
    evaluation = part.evaluation
    assert evaluation is not None
    ruling = rule.on_lift(evaluation, evaluation.headline, evaluation.alerts, alpha)
    estimate, lift, verdict = evaluation.headline.interval, ruling.lift, ruling.verdict
    if rule.is_logging_policy(evaluation):
        estimate, lift, verdict = (
            lifts.logged(evaluation.headline.sums, alpha),
            NO_LIFT,
            "cannot tell",
        )
    relative = lifts.relative(lift, evaluation.headline, alpha)
    return WithinLog(
        estimate.value, estimate.lower, estimate.upper, verdict, part.share, lift, relative
    )


def _break_even(part: Provable, evaluation: Evaluation) -> float:
    """The choices that are kept earn their self-normalized mean, as far as they are seen."""
    assert evaluation.check is not None
    kept = part.seen_share * weighted_mean(evaluation.check.sums, normalized=True)[0]
    return (evaluation.headline.sums.baseline[0] - kept) / (1 - part.share)


def _withheld(report: PolicyReport) -> PolicyReport:
    """The estimators' values stay, to show the harm, but nothing bounds their error."""
    estimates = {k: replace(WITHHELD, value=one.value) for k, one in report.estimates.items()}
    return replace(report, estimates=estimates, lift=WITHHELD, relative_lift=None, exploration=())


def _item_sample_size(evaluation: Evaluation) -> float | None:
    if evaluation.check is None:
        return None
    return float(evaluation.check.sums.effective_count("weight"))
