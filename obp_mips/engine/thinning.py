"""Scoring a long log with its reward models applied only where they matter.

A round with no weight needs no prediction of its own. And a model's value of the target needs only
a random share of the rounds. Those are scaled up about a fixed centre (Horvitz and Thompson, 1952),
so the mean is unbiased and the standard error includes the sampling. Weights and rewards still
come from every round.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..intervals.sums import Terms
from ..log import Log, rounds
from ..numerics.threads import slices
from .batch import Batch
from .protocol import Fitted
from .score import CODED_ROUNDS, Key, Scorer, Totals

MAX_ADDED_VARIANCE = 0.05  # As a share of a lift's.
MIN_SAMPLES = 4  # A log that is not this many times as long as its sample is scored in full.
BATCH_ROUNDS, BATCH_CELLS = 2**19, 2**22  # The second bounds the context that is copied.


def _rescaled(
    centres: Mapping[Key, Mapping[str, float]], scale: float, job: Fitted, batch: Batch
) -> dict[str, np.ndarray]:
    """Expected columns that depart from their centres by `scale` times the job's own."""
    centre = centres[batch.target, job.key]
    columns = job.expected(batch) if scale else dict.fromkeys(centre, np.zeros(len(batch.log)))
    return {name: c + scale * (columns[name] - c) for name, c in centre.items()}


@dataclass(frozen=True)
class _Thinning:
    """Scores one reward model's jobs, on the `drawn` share and on other rounds with a weight."""

    share: float
    drawn: Scorer
    weighted: Scorer
    further: Mapping[Key, Sequence[str]]  # The names of each job's further columns.
    centres: Mapping[Key, Mapping[str, float]]  # The means of its expected ones.
    #: A line in the reward stands in elsewhere, and keeps the residuals' mean and spread.
    line: tuple[float, float]

    @classmethod
    def of(cls, whole: Scorer, samples: Mapping[str, Batch], n_rounds: int) -> _Thinning:
        share = rounds.SAMPLE_ROUNDS / n_rounds
        further, centres = {}, {}
        for key, job in whole.jobs.items():
            terms, expected = job.terms(samples[key[0]]), job.expected(samples[key[0]])
            lift = np.var(terms.round_rewards(normalized=False) - terms.reward)
            share = max(share, expected["direct"].var() / (MAX_ADDED_VARIANCE * lift or 1e-300))
            further[key] = terms.further
            centres[key] = {name: column.mean() for name, column in expected.items()}
        rest = ~_has_weight(samples, whole.jobs.items())
        rest |= not rest.any()
        reward, fitted = terms.reward[rest], terms.columns["fitted"][rest]
        slope = 1 - (reward - fitted).std() / reward.std() if reward.std() else 0.0

        line = fitted.mean() - slope * reward.mean(), slope
        share = min(share, 1.0)
        ways = (partial(_rescaled, centres, scale) for scale in (1 / share, 0.0))
        drawn, weighted = (replace(whole, expected=way, checks=False) for way in ways)
        return cls(share, drawn, weighted, further, centres, line)

    def totals(self, batches: Mapping[str, Batch]) -> Totals:
        log = next(iter(batches.values())).log
        is_drawn = log.uniforms(self.drawn.setup.seed, "thinning") < self.share
        has_weight = _has_weight(batches, self.drawn.jobs.items())
        drawn, weighted = map(np.flatnonzero, (is_drawn, has_weight & ~is_drawn))
        parts = [
            scorer.totals(scorer.setup.narrowed(batches, rows[part]))
            for scorer, rows in ((self.drawn, drawn), (self.weighted, weighted))
            for part in slices(len(rows), CODED_ROUNDS)
        ]
        if len(rest := np.flatnonzero(~(has_weight | is_drawn))):
            columns = log.group, log.time, log.is_control
            given = (None if column is None else column[rest] for column in columns)
            parts.append(self._unweighted(log.reward[rest], *given))
        return reduce(operator.add, parts)

    def _unweighted(
        self,
        reward: np.ndarray,
        group: np.ndarray | None,
        time: np.ndarray | None,
        is_control: np.ndarray | None,
    ) -> Totals:
        sums, paired, none = {}, {}, np.zeros(len(reward))
        shared = {"weight": none, "fitted": self.line[0] + self.line[1] * reward}
        for key, further in self.further.items():
            centres = self.centres[key]
            columns = shared | {"direct": none + centres["direct"]}
            terms = Terms(columns, reward, group, is_control=is_control)
            plain = terms.sums(self.drawn.period(key, time))
            sums[key] = plain.with_constants({name: centres.get(name, 0.0) for name in further})
            if key in self.drawn.paired:
                more = {name: none for name in further if name not in centres}
                paired[key] = self.drawn.paired_columns(key, terms, more)
        return Totals(sums, self.drawn.joint(paired, group))


def _has_weight(batches: Mapping[str, Batch], jobs: Iterable[tuple[Key, Fitted]]) -> np.ndarray:
    """An item's own weight is 0 wherever that of its features is."""
    return np.any([batches[key[0]].weights(job.dims) != 0 for key, job in jobs], axis=0)


@dataclass(frozen=True)
class ThinnedScorer:
    plain: Scorer  # Of the jobs with no reward model.
    thinnings: Sequence[_Thinning]

    @classmethod
    def of(cls, whole: Scorer, samples: Mapping[str, Batch], n_rounds: int) -> ThinnedScorer | None:
        """None if the log is short, or has no model to spare."""
        models = dict.fromkeys(job.model for job in whole.jobs.values() if job.model)
        if not models or n_rounds < MIN_SAMPLES * rounds.SAMPLE_ROUNDS:
            return None

        def part(model: object) -> Scorer:
            jobs = {key: job for key, job in whole.jobs.items() if job.model is model}
            return replace(whole, jobs=jobs, paired=tuple(k for k in whole.paired if k in jobs))

        return cls(part(None), [_Thinning.of(part(model), samples, n_rounds) for model in models])

    def __call__(self, log: Log) -> Totals:
        width = 1 if log.context is None else log.context.shape[1]
        size = min(BATCH_ROUNDS, BATCH_CELLS // width, self.plain.setup.most_rounds)
        parts = map(log.take, slices(len(log), size))
        return reduce(operator.add, map(self._totals, parts))

    def _totals(self, log: Log) -> Totals:
        batches = self.plain.setup.batches(log.by_key())
        totals = self.plain.totals(batches)
        for part in (thinning.totals(batches) for thinning in self.thinnings):
            sums, joint = {**totals.sums, **part.sums}, totals.joint or part.joint
            totals = replace(totals, sums=sums, joint=joint)
        return totals
