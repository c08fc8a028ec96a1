"""The engine: `fit` on a sample, let the `scorer` sum the log, and `conclude` from the totals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..alerts import Alert
from ..inference import extremes, logging_policy
from ..inference.diagnostics import Diagnostics
from ..inference.leaks import Leak
from ..inference.sums import Sums
from ..lists.model import ListModel
from ..lists.sample import ListSample
from ..log import Log, Survey, rounds
from ..log.times import Periods
from ..numerics.threads import one_blas_thread
from ..weights.core.weighting import policies_of
from . import review
from .batch import Batch
from .lists import for_lists, ratio_of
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
    leak: Leak
    periods: Mapping[str, Evaluation] = field(default_factory=dict)

    @property
    def headline(self) -> Conclusion:
        return next(iter(self.conclusions.values()))

    def having(self, code: str) -> list[Alert]:
        return [alert for alert in self.alerts if alert.code == code]


@dataclass(frozen=True)
class Surveyed:
    """A log, with the weight models and the list model that were fitted on its sample.

    `sampled` has each target's batch of that sample. `whole` has those of a log held in memory.
    `earlier` has some rounds that only teach.
    """

    source: Source
    setup: Setup
    survey: Survey
    lists: ListModel | None
    sampled: Mapping[str, Batch]
    whole: Mapping[str, Batch] | None
    leaks: Mapping[str, Leak] = field(default_factory=dict)
    earlier: Log | None = None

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

        leaked = frozenset(name for name, leak in self.leaks.items() if leak.is_found)
        known = {
            "n_rounds": self.survey.n_rounds,
            "leaked": leaked,
            "with_earlier": self._with_earlier,
        }
        return Sample(**vars(self.sampled[target]), **known, scan=scan)  # type: ignore[arg-type]

    @cached_property
    def _with_earlier(self) -> tuple[Log, np.ndarray] | None:
        """The earlier rounds fill whatever room the sample has left."""
        log, slots = next(iter(self.sampled.values())).log, self.setup.slots
        if not self.earlier or (room := rounds.SAMPLE_ROUNDS - len(log)) <= 0:
            return None
        earlier = self.earlier.take(self.earlier.sample(room))
        earlier = replace(earlier, position=None) if slots else earlier
        both = replace(log, keys={}, pscore=None, coding=log.fitted_coding) + earlier
        return both, slots.exposure(both) if slots else np.ones(len(both))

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
    periods: Periods | None


def fit(
    log: Surveyed,
    estimators: Mapping[str, Estimator],
    check: Fitted | None,
    periods: Periods | None = None,
) -> Fit:
    """`check` is summed over the sample alone if that would otherwise double a plain run."""
    with one_blas_thread:  # The matrices are small, so more threads would only spin on them.
        samples = map(log.sample, log.sampled)
        fitted = {s.target: {k: one.fit(s) for k, one in estimators.items()} for s in samples}
    is_plain = isinstance(next(iter(estimators.values())), Fitted) and not periods
    extra = [check] if check and not is_plain else []
    jobs = {target: [*each.values(), *extra] for target, each in fitted.items()}
    timed = (
        (k, part.key) for k, each in jobs.items() for one in (each[0], *extra) for part in one.parts
    )
    scorer = replace(Scorer.of(log.setup, jobs), periods=periods, timed=frozenset(timed))
    return Fit(log, fitted, check, log.ready(scorer), periods)


def conclude(
    fit: Fit, totals: Totals, alpha: float, ratios: Mapping[str, float] | None = None
) -> dict[str, Evaluation]:
    """`ratios` are those of whole lists' clicks, if this run is on another reward or part."""
    log, survey = fit.log, fit.log.survey
    policies = policies_of(next(iter(log.sampled.values())).weightings, by_slot=True)
    singles = {k: survey.n_rounds * p.single for k, p in policies.items() if p.single is not None}
    masses: dict[str | None, np.ndarray] = singles | dict(totals.masses)
    if None in policies:
        stated = (policies[None], masses[None], totals.n_mismatches, log.source.label)
        alerts = list(logging_policy.policy_alerts(survey, *stated))
    else:
        alerts = list(logging_policy.propensity_alerts(survey))
    extreme, evaluations = list(extremes.alerts_for(survey, log.source.place)), {}
    for target in fit.fitted:
        leak, mismatches = log.leaks.get(target, Leak()).given(alerts)
        unlogged = float(masses[target][survey.counts == 0].sum()) / survey.n_rounds
        own = _Target(fit, totals, target, leak, unlogged, (ratios or {}).get(target))
        evaluations[target] = own.evaluation(alpha, [*mismatches, *extreme])
    return evaluations


@dataclass(frozen=True)
class _Target:
    """The last stage for one target, on the whole log or in one `period`."""

    fit: Fit
    totals: Totals
    name: str
    leak: Leak
    unlogged: float
    ratio: float | None
    period: int | None = None

    def sums(self, fitted: Fitted) -> Sums:
        parts, sample = [], self.fit.log.sampled[self.name]
        for part in fitted.parts:
            sums = self.totals.sums.get((self.name, part.key)) or part.terms(sample).sums()
            sums = sums if self.period is None else sums.periods[self.period]
            parts.append(replace(sums, key=(self.name, part.key)))
        return replace(parts[0], parts=tuple(parts))

    def conclusion(self, fitted: Fitted, alpha: float, scale: float = 0) -> Conclusion:
        sums, lists = self.sums(fitted), self.fit.log.lists
        by_slot = fitted.conclude(sums.planned(scale) if scale else sums, alpha)
        return for_lists(by_slot, lists, self.name, alpha, self.ratio) if lists else by_slot

    def evaluation(
        self, alpha: float, known: Sequence[Alert], later: Sequence[Alert] = ()
    ) -> Evaluation:
        """A period has only the first estimator, and keeps the warnings that were not of sums."""
        fit, is_whole = self.fit, self.period is None
        sample, fitted = fit.log.sampled[self.name], list(fit.fitted[self.name].items())
        conclusions = {
            k: self.conclusion(one, alpha) for k, one in fitted[: None if is_whole else 1]
        }
        first, headline = fitted[0][1], conclusions[fitted[0][0]]
        check = self.conclusion(fit.check, alpha) if fit.check else None
        used = next(part for part in first.parts if (self.name, part.key) == headline.sums.key)
        diagnostics = Diagnostics.of(
            headline.sums, sample.unsupported_mass(used.dims), self.unlogged
        )
        later = list(review.of_the_sample(headline, check, used, sample)) if is_whole else later
        alerts = (*known, *review.of_the_sums(headline, diagnostics), *later)
        ratio = ratio_of(first.conclude(self.sums(first), alpha)) if fit.log.lists else 1.0
        numbers = sorted(headline.sums.periods)
        periods = {
            fit.periods.label(k): replace(self, period=k).evaluation(
                alpha / len(numbers), known, later
            )
            for k in numbers
            if fit.periods
        }
        # What else looks wrong with a target that has seen the log only follows from that.
        alerts = (self.leak.alert,) if self.leak.is_found else alerts
        again = partial(self.conclusion, first)
        return Evaluation(
            conclusions, check, used, diagnostics, alerts, ratio, again, self.leak, periods
        )
