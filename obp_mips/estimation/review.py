"""Whether a finding can be trusted: its diagnostics and warnings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..inference import diagnostics, direct_effect, logging_policy
from ..inference.diagnostics import Diagnostics
from ..log import Log, Survey
from ..rewards.base import Inputs
from ..rewards.linear import quick_residuals
from .conclude import Finding
from .score import ACTIONS, Scorer, Sums

UNEXPLAINED = (
    "The log holds almost no rounds of many of the items that this policy shows, and their "
    "features are not known to explain the reward. So the value is a model's guess, and the "
    "interval is wide. Log some rounds of this policy. For a candidate of your own, longer ranked "
    "lists (--target) or its factors (--factors) help too."
)


@dataclass(frozen=True)
class Review:
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    is_contradicted: bool  # The log contradicts what was stated of the logging policy.
    has_direct_effect: bool


def contradictions(
    survey: Survey, sums: Sums, sample: Scorer, label: Callable[[int], object]
) -> list[str]:
    logging = sample.policies.get(None)
    if logging is None:
        return list(logging_policy.propensity_warnings(survey))
    found = (sums.mass(None, sample, survey.n_rounds), sums.n_mismatches, label)
    return list(logging_policy.policy_warnings(survey, logging, *found))


def review(
    finding: Finding,
    snips: Finding | None,
    unlogged_mass: float,
    contradicted: Sequence[str],
    extreme: Sequence[str],
    sample: Scorer,
) -> Review:
    key, weighting = finding.key, sample.weighting(finding.key)
    figures = Diagnostics.of(finding.tally, sample.unsupported_mass(key), unlogged_mass)
    needs_none = key.dims == ACTIONS or finding.is_adaptive
    direct = [] if needs_none else list(_direct_effect(finding, snips, sample))
    warnings = (
        *contradicted,
        *extreme,
        *[UNEXPLAINED] * finding.is_unexplained,
        *diagnostics.warnings_for(figures, finding.tally),
        *_context_warnings(sample.log),
        *weighting.warnings(),
        *direct,
    )
    return Review(figures, warnings, bool(contradicted), bool(direct))


def _context_warnings(log: Log) -> Iterator[str]:
    if log.context is not None and (count := len(log.fitted_coding.of_the_item)):
        yield (
            f"The item shown settles {count} of the context's columns, so they were left out. The "
            "context (--context) must hold only what is known before an item is chosen. If they "
            "describe the item, make them features (--features)."
        )


def _direct_effect(finding: Finding, snips: Finding | None, sample: Scorer) -> Iterator[str]:
    weighting, model = sample.weighting(finding.key), finding.key.model
    is_by_slot = weighting.batch.exposure is None
    if is_by_slot and weighting.knows_posterior and (bayes := weighting.bayes) is not None:
        log = weighting.batch.log
        rounds = log.bounded_rows
        if model:
            residual = log.reward[rounds] - sample.predictions(model).fitted[rounds]
        else:
            inputs = Inputs(log.covariates(rounds), bayes.embedding_of(bayes.logged(rounds)))
            residual = quick_residuals(inputs, log.reward[rounds])
        yield from direct_effect.warnings_for(bayes, residual, thorough=bool(model))
    if snips is not None:
        yield from direct_effect.ips_warnings(snips.tally, snips.interval, finding.interval)
