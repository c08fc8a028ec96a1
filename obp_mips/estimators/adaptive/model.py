"""The reward model: q = mean(o + x . theta), with the features' prediction o as its offset."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from ...engine.batch import Batch
from ...engine.protocol import Sample, TrainingSet
from ...log import Log
from ...numerics.categories import Columns
from ...policies import PolicyRows
from ...rewards.base import Learner, Rewards
from ...rewards.link import LEAST_DISPERSION, Link
from ...rewards.regression import Regression
from ...weights.core.weighting import policies_of
from ..modelled import at_actions, cross_fit, folds_of, rewards_in
from .constants import Constants
from .policy_columns import Policies, PolicyColumns


class Model:
    """It is fitted on the log's sample, and is of the reward at an exposure of 1.

    The caller's `learner`, or OBP's array of `given` predictions, is one more column.

    Attributes
    ----------
    coefficients, variances
        Theta at its posterior mode, and the variances of its prior.
    scale, p_direct_effect
        The prior scale that the evidence gives, and the probability that it is not the least.
    dispersion
        The variance of y about q, over that which the link gives.
    feature_skills
        By dimension, the log likelihood that the offset loses when that alone is shuffled.
    """

    def __init__(
        self, sample: Sample, learner: Learner | None, given: PolicyRows | None, c: Constants
    ) -> None:
        training_set = sample.training_set()
        batch, rows = training_set.batches[sample.target], training_set.rows
        log, exposure = batch.log.take(rows), batch.exposure[rows]
        counts = np.ones(len(log)) if training_set.weights is None else training_set.weights
        self.link = link = Link.of(log.reward, training_set.weights)
        self._least_share = 0.5 / sample.n_rounds
        self._centre = self.eta(np.average(log.reward, weights=counts))
        self._fits = [cross_fit(sample, one) for one in filter(None, [c.features, learner])]
        self._given = partial(_of_arrays, given) if given else sample.predictions
        self._policy_columns = PolicyColumns(
            _policies(sample, sample.log.bounded_rows), sample.leaked
        )

        offset, design = (array[rows] for array in self.design(batch))
        y = link.scaled(log.reward / exposure)
        dispersion = _dispersion(log, y - link.mean(offset), counts, link)
        regression = Regression(design, offset, y, counts * exposure / dispersion, link)
        skill, *self.feature_skills = self._skills(batch, rows, regression)
        self._fit(_as_sampled(regression, training_set), max(0.0, skill), c)
        residual = y - link.mean(offset + design @ self.coefficients)
        self.dispersion = _dispersion(log, residual, counts, link)

    def _skills(self, batch: Batch, rows: np.ndarray | slice, fit: Regression) -> list[float]:
        """Of all features, and of each. Wrong features lose about twice what right ones gain."""
        logged, rewards = batch.weighting().embedding, rewards_in(batch, self._fits[0])
        order = np.argsort(batch.log.uniforms(batch.weighting().draws.seed, "shuffle"))
        shuffled = logged.take(order)

        def skill(embedding: Columns) -> float:
            return (whole - fit.log_likelihood(self.eta(rewards(embedding))[rows])) / 2

        whole = fit.log_likelihood(fit.offset)
        return [skill(shuffled), *(skill(logged.splice(dim, shuffled)) for dim in logged.dims)]

    def _fit(self, regression: Regression, skill: float, c: Constants) -> None:
        """The level and any caller's model have the widest prior, and the rest share a scale."""
        size, n_wide = regression.design.shape[1], len(self._fits) + (self._given is not None)

        def variances_at(scale: float) -> np.ndarray:
            return np.repeat([c.scales[-1], scale], [n_wide, size - n_wide]) ** 2

        log_odds = -c.skill_power * np.log1p(skill) * np.arange(len(c.scales))
        modes = [np.zeros(size)]
        for k, variances in enumerate(map(variances_at, c.scales)):
            modes.append(regression.mode(variances, start=modes[-1]))
            log_odds[k] += regression.log_evidence(variances, modes[-1])
        posterior = softmax(log_odds)
        self.scale = float(np.sqrt(posterior @ np.square(c.scales)))
        self.p_direct_effect = float(1 - posterior[0])
        self.variances = variances_at(self.scale)
        self.coefficients = regression.mode(self.variances, start=posterior @ modes[1:])

    def eta(self, reward: np.ndarray | float) -> np.ndarray:
        """On the link's scale. No share is taken to be nearer to 0 or 1 than half a round."""
        y = self.link.scaled(reward)
        if self.link.is_logit:
            y = np.clip(y, self._least_share, 1 - self._least_share)
        return self.link.eta(y)

    def design(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The offset and the columns at what was logged, which all candidates share."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            models = [rewards_in(batch, fit) for fit in self._fits]
            actions = batch.log.action[:, None]
            given = self._given_at(batch.log, actions)
            offset, columns = self._by_features(models, batch.weighting().embedding, given[0])
            by_policies = self._policy_columns(policies_of(batch.weightings), actions)
            return offset, np.array([*columns, *(column[:, 0] for column in by_policies)]).T

        return batch.once((self, "design"), make)

    def fitted(self, batch: Batch) -> np.ndarray:
        """The reward of what was logged."""
        offset, design = self.design(batch)
        return self.link.reward(offset + design @ self.coefficients)

    def draws(self, batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The reward of each draw from the candidate, and its share."""
        actions, n_first = batch.weighting().draws.actions, self._n_by_features
        first, others = np.split(self.coefficients, [n_first])
        columns = self._policy_columns(policies_of(batch.weightings), actions)
        by_policies = sum(theta * column for theta, column in zip(others, columns, strict=True))
        models = [rewards_in(batch, fit) for fit in self._fits]
        per_action = zip(np.transpose(by_policies), self._given_at(batch.log, actions), strict=True)
        draws = zip(batch.weighting().target_draws(), itertools.cycle(per_action))
        for (embedding, share), (eta, given) in draws:
            offset, by_features = self._by_features(models, embedding, given)
            yield self.link.reward(offset + first @ by_features + eta), share

    def slopes(self, batch: Batch, rows: np.ndarray) -> np.ndarray:
        """The derivatives in theta of the candidate's modelled y, summed over some rounds."""
        log, weighting = batch.log, batch.weighting()
        weights = log.counts[rows] * batch.exposure[rows]
        actions, covariates = weighting.draws.actions[rows], log.covariates(rows)
        models = [fit(covariates, folds_of(batch)[rows]) for fit in self._fits]
        by_policies = np.array([*self._policy_columns(_policies(batch, rows), actions)])
        per_action = zip(
            np.moveaxis(by_policies, 2, 0), self._given_at(log.take(rows), actions), strict=True
        )
        total = np.zeros(len(self.coefficients))
        draws = zip(weighting.target_draws(), itertools.cycle(per_action))
        for (embedding, share), (columns, given) in draws:
            offset, by_features = self._by_features(models, embedding.take(rows), given)
            design = np.vstack([by_features, columns])
            variance = self.link.variance(self.link.mean(offset + self.coefficients @ design))
            total += design @ (share[rows] * weights * variance)
        return total

    @property
    def _n_by_features(self) -> int:
        return 1 + len(self._fits) + (self._given is not None)

    def _by_features(
        self, models: Sequence[Rewards], embedding: Columns, given: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The offset, and a row for each column that is not a policy's."""
        offset, *others = (self.eta(rewards(embedding)) for rewards in models)
        if given is not None:
            others.append(np.where(np.isnan(given), offset, self.eta(given)))
        gaps = (other - offset for other in others)
        return offset, np.array([np.ones(len(offset)), *gaps, offset - self._centre])

    def _given_at(self, log: Log, actions: np.ndarray) -> Sequence[np.ndarray | None]:
        """For each column of `actions`, the given predictions."""
        if self._given is None:
            return [None] * actions.shape[1]
        return list(self._given(log, actions).T)


def _of_arrays(given: PolicyRows, log: Log, actions: np.ndarray) -> np.ndarray:
    return at_actions(given.during(log), actions)


def _policies(batch: Batch, rows: np.ndarray | slice) -> Policies:
    return {name: policy.take(rows) for name, policy in policies_of(batch.weightings).items()}


def _as_sampled(regression: Regression, training_set: TrainingSet) -> Regression:
    """If the sample kept more of the rewarded rounds, the likelihood of those that it kept."""
    if training_set.thinned is None:
        return regression
    kept, ratio = training_set.thinned
    return replace(regression, weights=regression.weights / training_set.weights * kept).thinned(
        ratio
    )


def _dispersion(log: Log, residual: np.ndarray, counts: np.ndarray, link: Link) -> float:
    """The link's phi, raised if a cluster's residuals of one item agree."""
    variance = max(np.average(np.square(residual), weights=counts), LEAST_DISPERSION)
    dispersion, residual = link.dispersion if link.is_logit else variance, counts * residual
    if log.group is None or not (squares := np.square(residual).sum()):
        return dispersion
    cell = np.unique(log.action.astype(np.int64) << 16 | log.group, return_inverse=True)[1]
    return dispersion * max(1.0, np.square(np.bincount(cell, residual)).sum() / squares)
