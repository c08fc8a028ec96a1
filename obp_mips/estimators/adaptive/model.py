"""The reward model: q = mean(o + x . theta), with the features' prediction o as its offset."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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


class Profile(NamedTuple):
    slopes: np.ndarray  # The derivatives in theta of the sum of the modelled y.
    #: How much higher its mean is, on the link's scale, without the other candidates' columns.
    gain_alone: float


class Model:
    """The regression of the reward at an exposure of 1, fitted on the log's sample.

    Its columns are, in order: the level; for the caller's `learner` and `predictions`, if any, how
    far each is from the offset; the stretch of the offset; and the `PolicyColumns`.

    Attributes
    ----------
    coefficients, variances
        Theta at its posterior mode, and the variances of its prior.
    scale, p_direct_effect
        The prior scale that the evidence gives, and the probability that it is not the least.
    dispersion
        The variance of y about q, over that which the link gives.
    feature_skills
        For each feature, half the log likelihood that the offset loses when it alone is shuffled.
    """

    def __init__(
        self,
        sample: Sample,
        learner: Learner | None,
        predictions: PolicyRows | None,
        constants: Constants,
    ) -> None:
        training_set = sample.training_set()
        batch, rows = training_set.batches[sample.target], training_set.rows
        log, exposure = batch.log.take(rows), batch.exposure[rows]
        counts = np.ones(len(log)) if training_set.weights is None else training_set.weights
        self.link = link = Link.of(log.reward, training_set.weights)
        self._least_share = 0.5 / sample.n_rounds
        self._centre = self.eta(np.average(log.reward, weights=counts))
        self._fits = [cross_fit(sample, constants.features)]
        if learner is not None:
            self._fits.append(cross_fit(sample, learner))
        self._predict = partial(_look_up, predictions) if predictions else sample.predictions
        self._n_models = len(self._fits) + int(self._predict is not None)
        policies = _policies(sample, sample.log.bounded_rows)
        self._policy_columns = PolicyColumns(policies, sample.leaked)

        offset, design = (array[rows] for array in self.design(batch))
        y = link.scaled(log.reward / exposure)
        dispersion = _dispersion(log, y - link.mean(offset), counts, link)
        regression = Regression(design, offset, y, counts * exposure / dispersion, link)
        skill, self.feature_skills = self._skills(batch, rows, regression)
        regression = _case_control(regression, training_set)
        self._fit(regression, max(0.0, skill), constants)
        stand_ins = self._policy_columns.stand_ins
        alone = {name: self._fit_alone(regression, name) for name in set(stand_ins.values())}
        self._alone = {name: alone[stand_in] for name, stand_in in stand_ins.items()}
        residual = y - link.mean(offset + design @ self.coefficients)
        self.dispersion = _dispersion(log, residual, counts, link)

    def _skills(
        self, batch: Batch, rows: np.ndarray | slice, regression: Regression
    ) -> tuple[float, list[float]]:
        """Return the skill of all features together, and that of each.

        It is half of what shuffling loses, as wrong features lose about twice what right ones gain.
        """
        logged = batch.weighting().embedding
        rewards = rewards_in(batch, self._fits[0])
        order = np.argsort(batch.log.uniforms(batch.weighting().draws.seed, "shuffle"))
        shuffled = logged.take(order)
        unshuffled_likelihood = regression.log_likelihood(regression.offset)

        def skill(embedding: Columns) -> float:
            offset = self.eta(rewards(embedding))[rows]
            return (unshuffled_likelihood - regression.log_likelihood(offset)) / 2

        return skill(shuffled), [skill(logged.splice(dim, shuffled)) for dim in logged.dims]

    def _fit(self, regression: Regression, skill: float, constants: Constants) -> None:
        """Set the prior's scale by the evidence, and the coefficients to the mode under it.

        The level and any caller's model have the widest prior, and the rest share the scale.
        """
        scales = constants.scales
        n_columns = regression.design.shape[1]
        n_wide = self._n_models  # The level takes the place of the offset's model.

        def variances_at(scale: float) -> np.ndarray:
            return np.repeat([scales[-1], scale], [n_wide, n_columns - n_wide]) ** 2

        log_odds = -constants.skill_power * np.log1p(skill) * np.arange(len(scales))
        modes = [np.zeros(n_columns)]
        for k, variances in enumerate(map(variances_at, scales)):
            modes.append(regression.mode(variances, start=modes[-1]))
            log_odds[k] += regression.log_evidence(variances, modes[-1])
        posterior = softmax(log_odds)
        self.scale = float(np.sqrt(posterior @ np.square(scales)))
        self.p_direct_effect = float(1 - posterior[0])
        self.variances = variances_at(self.scale)
        self.coefficients = regression.mode(self.variances, start=posterior @ modes[1:])

    def _fit_alone(self, regression: Regression, candidate: str) -> np.ndarray:
        """Return the coefficients' mode if those of the other candidates' columns are held at 0."""
        is_kept = [True] * (self._n_models + 1) + self._policy_columns.own(candidate)
        regression = replace(regression, design=regression.design[:, is_kept])
        coefficients = np.zeros(len(is_kept))
        coefficients[is_kept] = regression.mode(self.variances[is_kept], coefficients[is_kept])
        return coefficients

    def eta(self, reward: np.ndarray | float) -> np.ndarray:
        """Put a reward on the link's scale. A share is kept half a round away from 0 and 1."""
        y = self.link.scaled(reward)
        if self.link.is_logit:
            y = np.clip(y, self._least_share, 1 - self._least_share)
        return self.link.eta(y)

    def design(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the offset and the columns at the logged items, which all candidates share."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            models = [rewards_in(batch, fit) for fit in self._fits]
            actions = batch.log.action[:, None]
            predicted = self._predicted(batch.log, actions)[0]
            offset, columns = self._by_features(models, batch.weighting().embedding, predicted)
            by_policies = self._policy_columns(policies_of(batch.weightings), actions)
            return offset, np.array([*columns, *(column[:, 0] for column in by_policies)]).T

        return batch.once((self, "design"), make)

    def fitted(self, batch: Batch) -> np.ndarray:
        """Return the modelled reward of each round's logged item."""
        offset, design = self.design(batch)
        return self.link.reward(offset + design @ self.coefficients)

    def draws(self, batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the modelled reward of each draw from the candidate, and the draw's share."""
        actions = batch.weighting().draws.actions
        feature_theta, policy_theta = np.split(self.coefficients, [self._n_models + 1])
        columns = self._policy_columns(policies_of(batch.weightings), actions)
        effects = sum(theta * column for theta, column in zip(policy_theta, columns, strict=True))
        models = [rewards_in(batch, fit) for fit in self._fits]
        per_action = zip(np.transpose(effects), self._predicted(batch.log, actions), strict=True)
        draws = zip(batch.weighting().target_draws(), itertools.cycle(per_action))
        for (embedding, share), (policy_effect, predicted) in draws:
            offset, by_features = self._by_features(models, embedding, predicted)
            yield self.link.reward(offset + feature_theta @ by_features + policy_effect), share

    def profile(self, batch: Batch, rows: np.ndarray, candidate: str = "") -> Profile:
        """Sum the model over the target's draws in `rows`. `candidate` is the target's own name."""
        log, weighting = batch.log, batch.weighting()
        weights = log.counts[rows] * batch.exposure[rows]
        actions = weighting.draws.actions[rows]
        covariates = log.covariates(rows)
        models = [fit(covariates, folds_of(batch)[rows]) for fit in self._fits]
        by_policies = np.array([*self._policy_columns(_policies(batch, rows), actions)])
        predictions = self._predicted(log.take(rows), actions)
        per_action = zip(np.moveaxis(by_policies, 2, 0), predictions, strict=True)
        both_fits = np.array([self.coefficients, self._alone.get(candidate, self.coefficients)])
        slopes, rewards, total = np.zeros(len(self.coefficients)), np.zeros(2), 0.0
        draws = zip(weighting.target_draws(), itertools.cycle(per_action))
        for (embedding, share), (columns, predicted) in draws:
            offset, by_features = self._by_features(models, embedding.take(rows), predicted)
            design = np.vstack([by_features, columns])
            etas, shares = offset + both_fits @ design, share[rows] * weights
            slopes += design @ (shares * self.link.slope(etas[0]))
            rewards += self.link.reward(etas) @ shares
            total += shares.sum()
        together, alone = self.eta(rewards / total)
        return Profile(slopes, alone - together)

    def _by_features(
        self, models: Sequence[Rewards], embedding: Columns, predicted: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the offset, and a row for each column that is not a policy's."""
        offset, *others = (self.eta(rewards(embedding)) for rewards in models)
        if predicted is not None:
            others.append(np.where(np.isnan(predicted), offset, self.eta(predicted)))
        gaps = (other - offset for other in others)
        return offset, np.array([np.ones(len(offset)), *gaps, offset - self._centre])

    def _predicted(self, log: Log, actions: np.ndarray) -> Sequence[np.ndarray | None]:
        """Return the caller's predictions, or None, for each column of `actions`."""
        if self._predict is None:
            return [None] * actions.shape[1]
        return list(self._predict(log, actions).T)


def _look_up(predictions: PolicyRows, log: Log, actions: np.ndarray) -> np.ndarray:
    return at_actions(predictions.during(log), actions)


def _policies(batch: Batch, rows: np.ndarray | slice) -> Policies:
    return {name: policy.take(rows) for name, policy in policies_of(batch.weightings).items()}


def _case_control(regression: Regression, training_set: TrainingSet) -> Regression:
    """Correct the likelihood, if the sample kept more of the rewarded rounds than of the others."""
    if training_set.thinned is None:
        return regression
    counts, ratio = training_set.thinned
    weights = regression.weights / training_set.weights * counts
    return replace(regression, weights=weights).thinned(ratio)


def _dispersion(log: Log, residual: np.ndarray, counts: np.ndarray, link: Link) -> float:
    """Return the dispersion phi, raised if a cluster's residuals of one item agree."""
    if link.is_logit:
        dispersion = link.dispersion
    else:
        dispersion = max(np.average(np.square(residual), weights=counts), LEAST_DISPERSION)
    residual = counts * residual
    if log.group is None or not (squares := np.square(residual).sum()):
        return dispersion
    item_and_cluster = log.action.astype(np.int64) << 16 | log.group
    cell = np.unique(item_and_cluster, return_inverse=True)[1]
    return dispersion * max(1.0, np.square(np.bincount(cell, residual)).sum() / squares)
