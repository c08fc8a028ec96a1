"""The engine: `fit` on a sample, and let the `scorer` sum the log. `conclude.py` follows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ..inference import extremes
from ..inference.leaks import Leak
from ..inference.sums import Sums
from ..lists.model import ListModel
from ..lists.sample import ListSample
from ..log import Log, Survey, rounds
from ..log.survey import Favoured
from ..log.times import Periods
from ..numerics.threads import one_blas_thread
from ..policies.picks import interest
from ..rewards.base import worth
from .batch import Batch
from .lost import Found
from .reference import tilt
from .score import Scorer, Totals
from .seam import Estimator, Fitted, Lesson, Sample
from .setup import Setup
from .source import Source, Whole
from .thinning import ThinnedScorer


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
    lost: Sequence[Found] = ()

    @classmethod
    def of(
        cls, source: Source, setup: Setup, survey: Survey, lists: ListSample | None = None
    ) -> Surveyed:
        extremes.check_scale(survey, source.place)
        model, whole, setup = None, None, setup.surveyed(survey)
        setup = replace(setup, predictions=None) if survey.reward else setup
        if lists is not None and lists.n_lists:
            taught = survey.informative(survey.sample.commonest_reward)
            log, counts = taught.log, taught.counts
            tilts = tilt(setup.reference, log) * (1 if counts is None else counts / counts.mean())
            known = setup.balanced or setup.reference
            model = ListModel.fit(lists, log, known, tilts, setup.candidates, setup.slot_weights)
            model = model.with_targets(setup.targets) if setup.twins else model
        setup = setup.fitted(survey, model.slots if model else None)
        sampled = setup.batches(survey.sample)
        if isinstance(source, Whole):
            whole = sampled if survey.sample is source.log else setup.batches(source.log)
        return cls(source, setup, survey, model, sampled, whole)

    def sample(self, target: str, lesson: Callable[[], Lesson] | None = None) -> Sample:
        def scan(fitted: Sequence[Fitted]) -> list[Sums]:
            scorer = replace(Scorer.of(self.setup, {target: fitted}), checks=False)
            sums = self.source.scan(self.ready(scorer)).sums
            return [sums[target, one.key] for one in fitted]

        leaked = frozenset(name for name, leak in self.leaks.items() if leak.is_found)
        return Sample(
            **vars(self.sampled[target]),
            n_rounds=self.survey.n_rounds,
            scan=scan,
            lesson=lesson or cache(self.lesson),
            leaked=leaked | set(self.setup.twins),
            predictions=self.setup.predictions,
        )

    def lesson(self) -> Lesson:
        """The earlier rounds fill whatever room the sample has left."""
        survey, setup = self.survey, self.setup
        if isinstance(self.source, Whole) and survey.n_rounds > rounds.SAMPLE_ROUNDS:
            own = (interest(p, setup.logging, self.source.log) for p in setup.targets.values())
            survey = replace(survey, favoured=Favoured.of(self.source.log, own).kept)
        taught, slots = survey.informative(), setup.slots
        log = taught.log
        if taught.counts is not None and taught.usual is not None:
            weights, (hit, miss) = worth(taught.counts, log.reward), taught.usual
            thinned = taught.counts / hit, np.maximum(miss / hit, 1)
            if len(self.survey.sample) == self.survey.n_rounds:  # It is held whole.
                return Lesson(self.sampled, np.asarray(log.number), weights, thinned=thinned)
            return Lesson(self.coded.batches(log), slice(None), weights, thinned=thinned)
        if not self.earlier or (room := rounds.SAMPLE_ROUNDS - len(log)) <= 0:
            return Lesson(self.sampled, slice(None), None)
        earlier = replace(self.earlier.take(self.earlier.sample(room)), coding=self.coded.coding)
        exposure = slots.exposure(earlier) if slots else np.ones(len(earlier))
        earlier = replace(earlier, position=None) if slots else earlier
        return Lesson(self.sampled, slice(None), None, (earlier, exposure))

    @property
    def coded(self) -> Setup:
        """For other rounds than the sample's."""
        return replace(self.setup, coding=next(iter(self.sampled.values())).log.fitted_coding)

    def ready(self, scorer: Scorer) -> Callable[[Log], Totals]:
        """The fastest way to score this log."""
        for target in self.sampled:
            self.sample(target).learn([j.dims for k, j in scorer.jobs.items() if k[0] == target])
        scorer = replace(scorer, setup=self.coded)
        in_parts = self.setup.model is not None and self.setup.model.works_in_parts
        in_parts &= (
            self.survey.sample.most_count == self.survey.thinning == 1
        )  # Counted rounds are few already.
        in_parts &= self.setup.predictions is None
        if in_parts and (thinned := ThinnedScorer.of(scorer, self.sampled, self.survey.n_rounds)):
            return thinned
        return scorer if self.whole is None else lambda _: scorer.totals(self.whole or {})


@dataclass(frozen=True)
class Fit:
    """Each target's fitted estimators by name, and the one on items that checks them."""

    log: Surveyed
    fitted: Mapping[str, Mapping[str, Fitted]]
    checks: Mapping[str, Fitted]
    scorer: Callable[[Log], Totals]
    periods: Periods | None


def fit(
    log: Surveyed,
    estimators: Mapping[str, Estimator],
    check: Fitted | None,
    periods: Periods | None = None,
) -> Fit:
    """On arrays, `check` is summed over the sample alone if it would double a plain run."""
    with one_blas_thread:  # The matrices are small, so more threads would only spin on them.
        samples = list(map(partial(log.sample, lesson=cache(log.lesson)), log.sampled))
        fitted = {}
        for sample in samples:
            wanted = list(estimators.items())[: 1 if sample.target in log.setup.twins else None]
            fitted[sample.target] = {name: one.fit(sample) for name, one in wanted}
        checks = {s.target: check.fit(s) for s in samples} if check else {}
    is_plain = isinstance(next(iter(estimators.values())), Fitted)
    extra = {k: [checks[k]] if checks and not (is_plain and log.whole) else [] for k in fitted}
    jobs = {target: [*each.values(), *extra[target]] for target, each in fitted.items()}
    by_period = {k: [jobs[k][0], *extra[k]] for k in log.setup.candidates}
    timed = ((k, part.key) for k, each in by_period.items() for one in each for part in one.parts)
    scorer = replace(Scorer.of(log.setup, jobs), periods=periods, timed=frozenset(timed))
    return Fit(log, fitted, checks, log.ready(scorer), periods)
