"""Fitting every estimator on the log's sample, and building the function that scores a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ..diagnostics import extremes
from ..diagnostics.leaks import Leak
from ..intervals.sums import Sums
from ..lists.model import ListModel
from ..lists.sample import ListSample
from ..log import Log, Summary, rounds
from ..log.summary import Favoured
from ..log.times import Periods
from ..numerics.threads import one_blas_thread
from ..policies.picks import interest
from ..rewards.base import likelihood_weights
from .batch import Batch
from .lost_rewards import Found
from .protocol import Estimator, Fitted, Sample, TrainingSet
from .reference import reweighting
from .score import Scorer, Totals
from .setup import Setup
from .source import Source, Whole
from .thinning import ThinnedScorer


@dataclass(frozen=True)
class SummarizedLog:
    """A log after its first pass, with the weight and list models fitted on its sample.

    `sampled` has each target's batch of that sample. If the log is held in memory, `whole` has each
    target's batch of all of it. `earlier` has rounds that only train reward models.
    """

    source: Source
    setup: Setup
    summary: Summary
    lists: ListModel | None
    sampled: Mapping[str, Batch]
    whole: Mapping[str, Batch] | None
    leaks: Mapping[str, Leak] = field(default_factory=dict)
    earlier: Log | None = None
    lost: Sequence[Found] = ()

    @classmethod
    def of(
        cls, source: Source, setup: Setup, summary: Summary, lists: ListSample | None = None
    ) -> SummarizedLog:
        extremes.check_scale(summary, source.place)
        setup = setup.summarized(summary)
        if summary.reward:  # The team's model predicts only the first reward.
            setup = replace(setup, predictions=None)
        model = _list_model(setup, summary, lists) if lists is not None and lists.n_lists else None
        setup = setup.fitted(summary, model.slots if model else None)
        sampled, whole = setup.batches(summary.sample), None
        if isinstance(source, Whole):
            whole = sampled if summary.sample is source.log else setup.batches(source.log)
        return cls(source, setup, summary, model, sampled, whole)

    def sample(self, target: str, training_set: Callable[[], TrainingSet] | None = None) -> Sample:
        """Return what an estimator's `fit` is given for one target."""

        def scan(fitted: Sequence[Fitted]) -> list[Sums]:
            scorer = replace(Scorer.of(self.setup, {target: fitted}), checks=False)
            sums = self.source.scan(self.ready(scorer)).sums
            return [sums[target, one.key] for one in fitted]

        leaked = frozenset(name for name, leak in self.leaks.items() if leak.is_found)
        return Sample(
            **vars(self.sampled[target]),
            n_rounds=self.summary.n_rounds,
            scan=scan,
            training_set=training_set or cache(self.training_set),
            candidate=self.setup.twins.get(target, target),
            leaked=leaked | set(self.setup.twins),
            predictions=self.setup.predictions,
        )

    def training_set(self) -> TrainingSet:
        """Choose the rounds that reward models are fitted on.

        A long log gives a case-control sample. A short one is filled up with `earlier` rounds.
        """
        summary, setup = self.summary, self.setup
        if isinstance(self.source, Whole) and summary.n_rounds > rounds.SAMPLE_ROUNDS:
            interests = (
                interest(p, setup.logging, self.source.log) for p in setup.targets.values()
            )
            summary = replace(summary, favoured=Favoured.of(self.source.log, interests).kept)
        informative, slots = summary.informative(), setup.slots
        log = informative.log
        if informative.counts is not None and informative.usual is not None:
            weights = likelihood_weights(informative.counts, log.reward)
            hit, miss = informative.usual
            thinned = informative.counts / hit, np.maximum(miss / hit, 1)
            if len(self.summary.sample) == self.summary.n_rounds:  # It is held whole.
                return TrainingSet(self.sampled, np.asarray(log.number), weights, thinned=thinned)
            return TrainingSet(self.coded.batches(log), slice(None), weights, thinned=thinned)
        room = rounds.SAMPLE_ROUNDS - len(log)
        if not self.earlier or room <= 0:
            return TrainingSet(self.sampled, slice(None), None)
        earlier = replace(self.earlier.take(self.earlier.sample(room)), coding=self.coded.coding)
        exposure = slots.exposure(earlier) if slots else np.ones(len(earlier))
        earlier = replace(earlier, position=None) if slots else earlier
        return TrainingSet(self.sampled, slice(None), None, (earlier, exposure))

    @property
    def coded(self) -> Setup:
        """The setup with the sample's coding of the context, for scoring any other rounds."""
        return replace(self.setup, coding=next(iter(self.sampled.values())).log.fitted_coding)

    def ready(self, scorer: Scorer) -> Callable[[Log], Totals]:
        """Return the function that scores a batch: `scorer`, or a faster one for a long log."""
        for target in self.sampled:
            self.sample(target).learn([j.dims for k, j in scorer.jobs.items() if k[0] == target])
        scorer = replace(scorer, setup=self.coded)
        can_thin = (
            self.setup.model is not None
            and self.setup.model.works_in_parts
            and self.summary.sample.most_count == self.summary.thinning == 1  # Others are few.
            and self.setup.predictions is None
        )
        if can_thin and (thinned := ThinnedScorer.of(scorer, self.sampled, self.summary.n_rounds)):
            return thinned
        return scorer if self.whole is None else lambda _: scorer.totals(self.whole or {})


def _list_model(setup: Setup, summary: Summary, lists: ListSample) -> ListModel:
    """Fit the slots' weights and any cascade, on the commonest reward."""
    informative = summary.informative(summary.sample.commonest_reward)
    log, counts = informative.log, informative.counts
    weights = reweighting(setup.reference, log)
    if counts is not None:
        weights = weights * (counts / counts.mean())
    logging = setup.balanced or setup.reference
    model = ListModel.fit(lists, log, logging, weights, setup.candidates, setup.slot_weights)
    return model.with_targets(setup.targets) if setup.twins else model


@dataclass(frozen=True)
class Fit:
    """Each target's fitted estimators by name; and in `checks`, its estimator by the log alone."""

    log: SummarizedLog
    fitted: Mapping[str, Mapping[str, Fitted]]
    checks: Mapping[str, Fitted]
    scorer: Callable[[Log], Totals]
    periods: Periods | None


def fit(
    log: SummarizedLog,
    estimators: Mapping[str, Estimator],
    check: Fitted | None,
    periods: Periods | None = None,
) -> Fit:
    """Fit each estimator, and the `check`, for each target.

    With OBP's arrays and an estimator that fits nothing, the `check` would double the work, so it
    is then summed over the sample alone.
    """
    with one_blas_thread:  # The matrices are small, so more threads would only spin on them.
        samples = list(map(partial(log.sample, training_set=cache(log.training_set)), log.sampled))
        fitted = {}
        for sample in samples:
            wanted = list(estimators.items())[: 1 if sample.target in log.setup.twins else None]
            fitted[sample.target] = {name: one.fit(sample) for name, one in wanted}
        checks = {s.target: check.fit(s) for s in samples} if check else {}
    fits_nothing = isinstance(next(iter(estimators.values())), Fitted)
    extra = {k: [checks[k]] if checks and not (fits_nothing and log.whole) else [] for k in fitted}
    jobs = {target: [*each.values(), *extra[target]] for target, each in fitted.items()}
    by_period = {k: [jobs[k][0], *extra[k]] for k in log.setup.candidates}
    timed = ((k, part.key) for k, each in by_period.items() for one in each for part in one.parts)
    scorer = replace(Scorer.of(log.setup, jobs), periods=periods, timed=frozenset(timed))
    return Fit(log, fitted, checks, log.ready(scorer), periods)
