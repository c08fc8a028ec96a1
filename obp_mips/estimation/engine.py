"""The engine: `fit` on a sample, let the `scorer` sum the log, and `conclude` from the totals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..alerts import Alert
from ..inference import extremes, logging_policy
from ..inference.diagnostics import Diagnostics
from ..inference.sums import Sums
from ..lists.model import ListModel
from ..lists.sample import ListSample
from ..log import Log, Survey
from ..numerics.threads import one_blas_thread
from ..weights.core.weighting import policies_of
from .batch import Batch
from .lists import for_lists, ratio_of
from .review import review
from .score import Scorer, Totals
from .seam import Conclusion, Estimator, Fitted, Sample
from .setup import Setup
from .source import Source, Whole
from .thinning import ThinnedScorer


@dataclass(frozen=True)
class Evaluation:
    """The results for one target policy. From `used` on, they are of the first estimator."""

    conclusions: Mapping[str, Conclusion]
    check: Conclusion | None  # By weights on the items, wherever the log has probabilities.
    used: Fitted  # The part of the estimator whose sums it concluded from.
    diagnostics: Diagnostics
    alerts: tuple[Alert, ...]
    ratio: float  # Its value over the logged one, slot by slot.
    #: At another alpha and, if given, for a log some times as long.
    again: Callable[..., Conclusion]

    @property
    def headline(self) -> Conclusion:
        return next(iter(self.conclusions.values()))

    def having(self, code: str) -> list[Alert]:
        return [alert for alert in self.alerts if alert.code == code]


@dataclass(frozen=True)
class Surveyed:
    """A log, with the weight models and the list model that were fitted on its sample.

    `sampled` has each target's batch of that sample. `whole` has those of a log held in memory.
    """

    source: Source
    setup: Setup
    survey: Survey
    lists: ListModel | None
    sampled: Mapping[str, Batch]
    whole: Mapping[str, Batch] | None

    @classmethod
    def of(
        cls, source: Source, setup: Setup, survey: Survey, lists: ListSample | None = None
    ) -> Surveyed:
        extremes.check_scale(survey, source.place)
        model, whole = None, None
        if lists is not None and lists.n_lists:
            given = (setup.logging, setup.targets, setup.slot_weights)
            model = ListModel.fit(lists, survey.sample, *given)
        setup = setup.fitted(survey, model.slots if model else None)
        sampled = setup.batches(survey.sample)
        if isinstance(source, Whole):
            whole = sampled if survey.sample is source.log else setup.batches(source.log)
        return cls(source, setup, survey, model, sampled, whole)

    def sample(self, target: str) -> Sample:
        def scan(fitted: Sequence[Fitted]) -> list[Sums]:
            scorer = replace(Scorer.of(self.setup, {target: fitted}), checks=False)
            sums = self.source.scan(self.ready(scorer)).sums
            return [sums[target, one.key] for one in fitted]

        return Sample(**vars(self.sampled[target]), n_rounds=self.survey.n_rounds, scan=scan)

    def ready(self, scorer: Scorer) -> Callable[[Log], Totals]:
        """The fastest way to score this log."""
        coding = next(iter(self.sampled.values())).log.fitted_coding
        for target in self.sampled:
            self.sample(target).learn([j.dims for k, j in scorer.jobs.items() if k[0] == target])
        scorer = replace(scorer, setup=replace(self.setup, coding=coding))
        in_parts = self.setup.model is not None and self.setup.model.works_in_parts
        if in_parts and (thinned := ThinnedScorer.of(scorer, self.sampled, self.survey.n_rounds)):
            return thinned
        return scorer if self.whole is None else lambda _: scorer.totals(self.whole or {})


@dataclass(frozen=True)
class Fit:
    """Each target's fitted estimators by name, and what checks them."""

    log: Surveyed
    fitted: Mapping[str, Mapping[str, Fitted]]
    check: Fitted | None
    scorer: Callable[[Log], Totals]


def fit(log: Surveyed, estimators: Mapping[str, Estimator], check: Fitted | None) -> Fit:
    """`check` is summed over the sample alone if that would otherwise double a plain run."""
    with one_blas_thread:  # The matrices are small, so more threads would only spin on them.
        samples = map(log.sample, log.sampled)
        fitted = {s.target: {k: one.fit(s) for k, one in estimators.items()} for s in samples}
    extra = [check] if check and not isinstance(next(iter(estimators.values())), Fitted) else []
    jobs = {target: [*each.values(), *extra] for target, each in fitted.items()}
    return Fit(log, fitted, check, log.ready(Scorer.of(log.setup, jobs)))


def conclude(
    fit: Fit, totals: Totals, alpha: float, ratios: Mapping[str, float] | None = None
) -> dict[str, Evaluation]:
    """`ratios` are those of whole lists' clicks, if this run is on another reward or part."""
    log, survey, evaluations = fit.log, fit.log.survey, {}
    policies = policies_of(next(iter(log.sampled.values())).weightings, by_slot=True)
    singles = {k: survey.n_rounds * p.single for k, p in policies.items() if p.single is not None}
    masses: dict[str | None, np.ndarray] = singles | dict(totals.masses)
    if None in policies:
        stated = (policies[None], masses[None], totals.n_mismatches, log.source.label)
        alerts = list(logging_policy.policy_alerts(survey, *stated))
    else:
        alerts = list(logging_policy.propensity_alerts(survey))
    alerts += extremes.alerts_for(survey, log.source.place)

    def sums_of(target: str, fitted: Fitted) -> Sums:
        parts = []
        for part in fitted.parts:
            sums = totals.sums.get((target, part.key)) or part.terms(log.sampled[target]).sums()
            parts.append(replace(sums, key=(target, part.key)))
        return replace(parts[0], parts=tuple(parts))

    def conclusion_of(target: str, fitted: Fitted, alpha: float, scale: float = 0) -> Conclusion:
        sums, ratio = sums_of(target, fitted), (ratios or {}).get(target)
        by_slot = fitted.conclude(sums.planned(scale) if scale else sums, alpha)
        return for_lists(by_slot, log.lists, target, alpha, ratio) if log.lists else by_slot

    for target, fitted in fit.fitted.items():
        sample, (name, first) = log.sampled[target], next(iter(fitted.items()))
        of = partial(conclusion_of, target)
        conclusions = {key: of(one, alpha) for key, one in fitted.items()}
        headline, check = conclusions[name], of(fit.check, alpha) if fit.check else None
        used = next(part for part in first.parts if (target, part.key) == headline.sums.key)
        unlogged = float(masses[target][survey.counts == 0].sum()) / survey.n_rounds
        diagnostics = Diagnostics.of(headline.sums, sample.unsupported_mass(used.dims), unlogged)
        every = (*alerts, *review(headline, check, diagnostics, used, sample))
        ratio = ratio_of(first.conclude(sums_of(target, first), alpha)) if log.lists else 1.0
        evaluations[target] = Evaluation(
            conclusions, check, used, diagnostics, every, ratio, partial(of, first)
        )
    return evaluations
