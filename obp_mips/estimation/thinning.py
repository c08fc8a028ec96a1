"""Scoring a long log with its reward models applied only where they matter.

A round with no weight needs no prediction of its own. And a model's value of the target needs only
a random share of the rounds. Those are scaled up about a fixed centre (Horvitz and Thompson, 1952),
so the mean is unbiased and the standard error includes the sampling. Weights and rewards still
come from every round.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..inference.tally import Terms
from ..log import Log, rounds
from ..numerics.moments import Moments
from ..numerics.threads import slices
from ..weights.core.weighting import Weighting
from .baseline import Baseline, Predictions, RewardModel
from .score import Key, Scorer, Scoring, Sums, linear_part

MAX_ADDED_VARIANCE = 0.05  # As a share of a lift's.
MIN_SAMPLES = 4  # A log that is not this many times as long as its sample is scored in full.
BATCH_ROUNDS, BATCH_CELLS = 2**19, 2**22  # The second bounds the context that is copied.


@dataclass(frozen=True)
class _Rescaled:
    """A model whose baseline departs from each target's centre by `scale` times its own."""

    model: RewardModel
    centres: Mapping[str, Baseline]
    scale: float

    def __call__(self, weightings: Mapping[str, Weighting]) -> Predictions:
        found = self.model(weightings)
        return replace(found, baseline=partial(self._baseline, found))

    def _baseline(self, found: Predictions, name: str) -> Baseline:
        centre = self.centres[name].mapped(lambda c: c.repeat(len(found.fitted), axis=-1))
        if not self.scale:
            return centre
        return centre.mapped(lambda c, own: c + self.scale * (own - c), found.baseline(name))


@dataclass(frozen=True)
class _Thinning:
    """Of one reward model.

    Attributes
    ----------
    drawn, weighted
        They score the random share, and the other rounds that have a weight.
    unweighted
        For each key, the columns beyond the usual ones in the remaining rounds; and `direct` there.
    line
        The intercept and slope in the reward that stand in for a prediction there. They keep the
        residuals' mean and spread, which the intervals' allowances use.
    """

    share: float
    drawn: Scoring
    weighted: Scoring
    unweighted: Mapping[Key, tuple[np.ndarray, float]]
    line: tuple[float, float]

    @classmethod
    def of(cls, whole: Scoring, model: str, sample: Scorer, n_rounds: int) -> _Thinning:
        keys = [key for key in whole.keys if key.model == model]
        share, centres, unweighted = rounds.SAMPLE_ROUNDS / n_rounds, {}, {}
        for key in keys:
            terms, found = sample.terms(key), sample.baseline(model, key.target)
            lift = np.var(terms.round_rewards(False, 0.0) - terms.reward)
            share = max(share, found.direct.var() / (MAX_ADDED_VARIANCE * lift or 1e-300))
            centre = centres[key.target] = found.mapped(lambda c: c.mean(axis=-1, keepdims=True))
            further = np.zeros(0 if terms.further is None else len(terms.further))
            if centre.further is not None:
                further[-len(centre.further) :] = centre.further[:, 0]
            unweighted[key] = further, float(centre.direct[0])
        rest = ~_has_weight(sample, keys)
        rest |= not rest.any()
        reward, fitted = sample.log.reward[rest], sample.predictions(model).fitted[rest]
        slope = 1 - (reward - fitted).std() / reward.std() if reward.std() else 0.0
        paired = [key for key in whole.paired or () if key.model == model]

        def scoring(scale: float) -> Scoring:
            rewards = {model: _Rescaled(whole.rewards[model], centres, scale)}
            return Scoring(whole.weigher, rewards, keys, paired or None)

        share, line = min(share, 1.0), (fitted.mean() - slope * reward.mean(), slope)
        return cls(share, scoring(1 / share), scoring(0.0), unweighted, line)

    def sums(self, scorer: Scorer) -> Sums:
        log = scorer.log
        is_drawn = log.uniforms(self.drawn.weigher.seed, "thinning") < self.share
        has_weight = _has_weight(scorer, self.drawn.keys)
        parts = ((self.drawn, is_drawn), (self.weighted, has_weight & ~is_drawn))
        found = [score(log.take(np.flatnonzero(own))) for score, own in parts if own.any()]
        found = [Sums(sums.tallies, sums.joint) for sums in found]
        if len(rest := np.flatnonzero(~(has_weight | is_drawn))):
            group = None if log.group is None else log.group[rest]
            found.append(self._unweighted_sums(log.reward[rest], group))
        return reduce(operator.add, found)

    def _unweighted_sums(self, reward: np.ndarray, group: np.ndarray | None) -> Sums:
        tallies, linear, paired = {}, {}, self.drawn.paired or ()
        none, fitted = np.zeros(len(reward)), self.line[0] + self.line[1] * reward
        for key, (further, direct) in self.unweighted.items():
            terms = Terms(none, reward, none + direct, fitted, group)
            tally = terms.tally()
            tallies[key] = replace(tally, moments=tally.moments.with_constants(further))
            if key in paired:
                extra = np.broadcast_to(further[:, None], (len(further), len(reward)))
                linear[key] = linear_part(replace(terms, further=extra).columns())
        joint = Moments.of(np.vstack([linear[k] for k in paired]), group) if paired else None
        return Sums(tallies, joint)


def _has_weight(scorer: Scorer, keys: Sequence[Key]) -> np.ndarray:
    """An item's own weight is 0 wherever that of its features is."""
    return np.any([scorer.weights(key) != 0 for key in keys], axis=0)


@dataclass(frozen=True)
class _ThinnedScoring:
    plain: Scoring  # Of the keys with no reward model.
    thinnings: Sequence[_Thinning]

    def __call__(self, log: Log) -> Sums:
        width = 1 if log.context is None else log.context.shape[1]
        batches = slices(len(log), min(BATCH_ROUNDS, BATCH_CELLS // width))
        return reduce(operator.add, (self._sums(log.take(rows)) for rows in batches))

    def _sums(self, log: Log) -> Sums:
        scorer = Scorer(self.plain.weigher(log.by_key()), {})
        sums = scorer.sums(self.plain.keys, self.plain.paired)
        for found in (thinning.sums(scorer) for thinning in self.thinnings):
            tallies = {**sums.tallies, **found.tallies}
            sums = replace(sums, tallies=tallies, joint=sums.joint or found.joint)
        return sums


def thinned(whole: Scoring, sample: Scorer, n_rounds: int) -> _ThinnedScoring | None:
    """None if the log is short, or has no model to spare."""
    models = sorted({key.model for key in whole.keys if key.model})
    if not models or n_rounds < MIN_SAMPLES * rounds.SAMPLE_ROUNDS:
        return None
    keys = [key for key in whole.keys if not key.model]
    paired = whole.paired and [key for key in whole.paired if not key.model]
    thinnings = [_Thinning.of(whole, model, sample, n_rounds) for model in models]
    return _ThinnedScoring(Scoring(whole.weigher, {}, keys, paired), thinnings)
