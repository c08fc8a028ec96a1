"""Candidates beside each other: a verdict on each pair, and their ranking."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..engine import lifts
from ..engine.conclude import Evaluation
from ..engine.study import Run
from ..intervals.interval import Interval
from . import ranking, rule
from .decide import WITHHELD
from .results import Comparison, Place, PolicyReport


def compare(
    run: Run, policies: Mapping[str, PolicyReport]
) -> tuple[tuple[Comparison, ...], tuple[Place, ...]]:
    """Return the comparison of each pair of candidates, and their places from the best."""
    if run.is_period:
        return (), ()
    names, evaluations = list(run.evaluations), list(run.evaluations.values())
    pairs = list(itertools.combinations(range(len(names)), 2))
    covariance, strict = np.ones((1, 1)), []
    if pairs:
        covariance = lifts.joint_covariance([one.headline for one in evaluations], run.joint)
        strict = [one.again(run.alpha / len(pairs)) for one in evaluations]
    leads = np.full((len(names), len(names)), -np.inf)
    comparisons = []
    for i, j in pairs:
        one, other = evaluations[i], evaluations[j]
        masses = one.diagnostics.unsupported_mass, other.diagnostics.unsupported_mass
        variance = covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
        gap = lifts.between(one.headline, other.headline, variance, masses)
        by_log = _by_log(one, other)
        ruling = rule.on_difference(gap, one, other, by_log)
        leads[i, j], leads[j, i] = ruling.least, -ruling.most
        survives = ruling.verdict != rule.CANNOT_TELL
        if survives:
            wider = lifts.between(strict[i], strict[j], variance, masses)
            survives = rule.on_difference(wider, one, other, by_log).verdict == ruling.verdict
        gap = WITHHELD if one.leak.is_found or other.leak.is_found else gap
        comparisons.append(Comparison(names[i], names[j], gap, ruling.verdict, survives))
    return tuple(comparisons), tuple(_places(run, policies, covariance, leads))


def _by_log(one: Evaluation, other: Evaluation) -> Interval | None:
    if one.check is None or other.check is None:
        return None
    both = one.check.interval, other.check.interval
    return lifts.difference(*both, math.hypot(*(interval.std_error for interval in both)))


def _places(
    run: Run, policies: Mapping[str, PolicyReport], covariance: np.ndarray, leads: np.ndarray
) -> Iterator[Place]:
    """Best first. A candidate that has seen the log comes last, and is on no shortlist."""
    errors = ranking.errors_of(np.where(np.isfinite(covariance), covariance, 0))
    values = [one.headline.value for one in run.evaluations.values()]
    could_be_best = ranking.could_be_best(errors, values, leads, run.alpha)
    is_kept = dict(zip(policies, could_be_best, strict=True))
    level = ranking.simultaneous_level(errors, run.alpha)
    for name in sorted(policies, key=lambda k: (policies[k].has_seen_log, -policies[k].value)):
        evaluation, policy = run.evaluations[name], policies[name]
        if policy.has_seen_log:
            yield Place(name, could_be_best=False, lower=-math.inf, relative_lower=None)
            continue
        lower = policy.lift.lower
        relative = policy.relative_lift.lower if policy.relative_lift else None
        if policy.lift.width:  # Otherwise it is the logging policy.
            conclusion = evaluation.headline if level == run.alpha else evaluation.again(level)
            ruling = rule.on_lift(evaluation, conclusion, evaluation.alerts, level)
            lower = min(lower, ruling.least)
        if relative is not None and lower < policy.lift.lower:
            relative += (lower - policy.lift.lower) / abs(evaluation.headline.sums.baseline[0])
            is_signed = evaluation.headline.sums.reward_range[0] < 0
            relative = relative if is_signed else max(relative, -1.0)
        yield Place(name, bool(is_kept[name]), float(lower), relative)
