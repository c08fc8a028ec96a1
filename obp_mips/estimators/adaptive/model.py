"""Steps 1 to 3 together: the reward model. The features come first, and the opinions on top."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...estimation.batch import Batch
from ...estimation.seam import Sample
from ...log import Log
from ...numerics.categories import Columns
from ...policies import PolicyRows
from ...rewards.base import Learner
from ...rewards.history import Histories
from ...rewards.link import LEAST_DISPERSION, Link
from ...rewards.regression import Regression
from ...weights.core.weighting import policies_of
from ..modelled import at_actions, cross_fit, folds_of, rewards_in
from .constants import Constants
from .opinions import Column, Kind, Opinions
from .regression import Coefficients


@dataclass(frozen=True)
class Evidence:
    """What the model learned of direct effects, on its link's scale."""

    log_odds: float  # That there are any.
    largest: float  # The most by which any policy's items stand out from random ones.
    error: float  # The posterior standard deviation of this target's distance from the log.
    absorbed: float  # The share of any error at the target's items that the opinions take up.


class Model:
    """q(x, a, e) at an exposure of 1, cross-fitted.

    The first of the `learners` is the model of the features. Any other, and OBP's array of `given`
    predictions, is one more column of the regression.
    """

    def __init__(
        self, sample: Sample, learners: Sequence[Learner], given: PolicyRows | None, c: Constants
    ) -> None:
        lesson, seed = sample.lesson(), sample.weighting().draws.seed
        batch, rows = lesson.batches[sample.target], lesson.rows
        log, exposure, embedding = (
            batch.log.take(rows),
            batch.exposure[rows],
            batch.weighting().embedding,
        )
        link, counts = (
            Link.of(log.reward, lesson.weights),
            np.ones(len(log)) if lesson.weights is None else lesson.weights,
        )
        self.link, self.constants, self._n_rounds = link, c, float(counts.sum())
        self.rewarded_share = float(np.average(log.reward != 0, weights=counts))
        self._fits = [cross_fit(sample, learner) for learner in learners]
        self._given, self._centre = given, self._eta(np.average(log.reward, weights=counts))
        self._histories = Histories.of(log, lesson.weights, seed) if c.history else None
        policies = [
            p.take(sample.log.bounded_rows) for p in policies_of(sample.weightings).values()
        ]
        heard = [name not in sample.leaked for name in sample.weightings]
        self._opinions = Opinions(policies, heard, c)

        y = link.scaled(log.reward / exposure)
        offset, plain = (array[rows] for array in self._plain(batch, embedding))
        weights = counts * exposure / _dispersion(log, y - link.mean(offset), counts, link)
        lost = link.log_likelihood(y, offset)
        lost -= link.log_likelihood(y, self._plain(batch, _shuffled(batch))[0][rows])
        taught = [policy.take(rows) for policy in policies_of(batch.weightings).values()]
        kinds, columns = zip(*self._columns(log, taught, log.action[:, None]), strict=True)
        regression = Regression(np.hstack([plain, *columns]), offset, y, weights, link)
        if lesson.thinned is not None:
            own, ratio = lesson.thinned
            regression = replace(regression, weights=weights / counts * own).thinned(ratio)
        prior = np.ones(plain.shape[1])
        prior[:3] = c.level_variance, c.stretch_variance, c.bend_variance
        self._slopes = Coefficients.of(
            regression, prior, np.array(kinds), folds_of(batch)[rows], weights @ lost / 2, c
        )
        self._opinion_part = slice(len(prior), None)

        logged = np.array([counts @ column[:, 0] for column in columns]) / self._n_rounds
        few = (log := sample.log.take(sample.log.bounded_rows)).sample(c.profiled_rounds)
        evidence = self._evidence(log.take(few), [p.take(few) for p in policies], logged, seed)
        self.evidence = dict(zip(sample.weightings, evidence, strict=False))
        self.importance = self._importance(sample, _shuffled(sample))

    def fitted(self, batch: Batch) -> np.ndarray:
        """The reward of what was logged."""
        direct = self._direct_eta(batch, batch.log.action[:, None])[:, 0]
        return self.link.reward(self._plain_eta(batch, batch.weighting().embedding) + direct)

    def draws(self, batch: Batch) -> list[tuple[np.ndarray, np.ndarray]]:
        """The reward of each draw from the target, and its share."""
        direct = self._direct_eta(batch, batch.weighting().draws.actions)
        pairs = zip(batch.weighting().target_draws(), itertools.cycle(direct.T))
        return [(self.link.reward(self._plain_eta(batch, e) + eta), s) for (e, s), eta in pairs]

    def _eta(self, reward: np.ndarray) -> np.ndarray:
        """No share is taken to be nearer to 0 or 1 than half a round."""
        y, floor = self.link.scaled(reward), 0.5 / self._n_rounds
        return self.link.eta(np.clip(y, floor, 1 - floor) if self.link.is_logit else y)

    def _plain(self, batch: Batch, embedding: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The model of the features, and the regression's columns that are not opinions."""
        first, *others = (self._eta(rewards_in(batch, fit)(embedding)) for fit in self._fits)
        effect = first - self._centre
        columns = [np.ones(len(first)), effect, effect**2, *(eta - first for eta in others)]
        if histories := self._histories:
            columns.append(batch.once(histories, lambda: histories.before(batch.log).activity))
        return first, np.column_stack(columns)

    def _plain_eta(self, batch: Batch, embedding: Columns) -> np.ndarray:
        offset, columns = self._plain(batch, embedding)
        slopes = self._slopes.by_fold[:, : columns.shape[1]].take(folds_of(batch), axis=0)
        return offset + np.einsum("ik,ik->i", columns, slopes)

    def _columns(
        self, log: Log, policies: Sequence[PolicyRows], actions: np.ndarray
    ) -> Iterator[Column]:
        yield from self._opinions(policies, actions)
        if self._histories:
            # Only what logging shows can be a repeat. That column would take their reward from
            # the others, and leave a target's new items at the level of those passed by.
            kinship = self._histories.before(log).columns(actions)[-1]
            yield Kind.HISTORY, self.constants.history * kinship
        if self._given is not None:
            yield Kind.RANK, self._eta(at_actions(self._given.during(log), actions)) - self._centre

    def _direct_eta(self, batch: Batch, actions: np.ndarray) -> np.ndarray:
        columns = self._columns(batch.log, list(policies_of(batch.weightings).values()), actions)
        eta, folds = np.zeros(actions.shape), folds_of(batch)[:, None].astype(np.intp)
        slopes = self._slopes.by_fold.T[self._opinion_part]
        for (_, column), slope in zip(columns, slopes, strict=True):
            eta += column * slope.take(folds)
        return eta

    def _evidence(
        self, log: Log, policies: Sequence[PolicyRows], logged: np.ndarray, seed: int
    ) -> list[Evidence]:
        """For each policy. `logged` has the opinions' means at the logged items."""
        uniforms, part = log.uniforms(seed, "profile")[:, None], self._opinion_part
        picks = [
            (uniforms * log.n_actions).astype(np.int32),
            *(p.sample(uniforms) for p in policies),
        ]
        columns = self._columns(log, policies, np.hstack(picks))
        at_random, *means = np.column_stack([column.mean(axis=0) for _, column in columns])
        effects = (np.array([*means, logged]) - at_random) @ self._slopes.mean[part]
        # The log fixes the level of the logged items, so a target's error is measured from it.
        covariance, largest = self._slopes.covariance[part, part], float(np.abs(effects).max())
        slopes, evidence = self._slopes, []
        for gap in means - logged:
            before, after = gap**2 @ slopes.variances[part], gap @ covariance @ gap
            absorbed = slopes.share * (1 - after / before) if before else 0.0
            evidence.append(Evidence(slopes.log_odds, largest, float(np.sqrt(after)), absorbed))
        return evidence

    def _importance(self, sample: Batch, shuffled: Columns) -> np.ndarray:
        """Per dimension, how far the model of the features moves when that alone is shuffled."""
        rows = sample.log.sample(self.constants.profiled_rounds)
        rewards = self._fits[0](sample.log.covariates(rows), folds_of(sample)[rows])
        logged, shuffled = sample.weighting().embedding.take(rows), shuffled.take(rows)
        moved = [self._eta(rewards(logged.splice(dim, shuffled))) for dim in logged.dims]
        return np.square(moved - self._eta(rewards(logged))).mean(axis=1)


def _shuffled(batch: Batch) -> Columns:
    weighting = batch.weighting()
    return weighting.embedding.take(np.argsort(batch.log.uniforms(weighting.draws.seed, "shuffle")))


def _dispersion(log: Log, residual: np.ndarray, counts: np.ndarray, link: Link) -> float:
    """It is more if a cluster's residuals of one item agree."""
    variance = max(np.average(np.square(residual), weights=counts), LEAST_DISPERSION)
    dispersion, residual = link.dispersion if link.is_logit else variance, counts * residual
    if log.group is None or not (squares := np.square(residual).sum()):
        return dispersion
    cell = np.unique(log.action.astype(np.int64) << 16 | log.group, return_inverse=True)[1]
    return dispersion * max(1.0, np.square(np.bincount(cell, residual)).sum() / squares)
