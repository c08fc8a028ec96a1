"""MIPS with a reward model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.batch import Batch
from ..engine.protocol import Conclusion, Fitted, Sample
from ..intervals.interval import weighted_interval, weighted_mean
from ..intervals.sums import Sums, combined
from ..numerics.categories import Dims
from ..policies import PolicyRows
from ..rewards.base import Inputs
from ..rewards.crossfit import CrossFit
from ..rewards.linear import Linear
from ..rewards.supplied import supplied_learner
from .modelled import FittedRewards, GivenRewards, cross_fit, fitted_by, id_embedding, training_of


@dataclass(frozen=True)
class DoublyRobust:
    """V = mean q(x, pi) + sum w (r - q(x, e)) / sum w, or over the number of rounds if `exact`.

    The arguments are those of `MarginalizedDoublyRobust`, and `per_action` makes it OffCEM.
    """

    dims: Dims | None = None
    reward_model: Any = None
    predictions: PolicyRows | None = None
    per_action: bool = False
    exact: bool = False

    def fit(self, sample: Sample) -> Fitted:
        rewards = self._rewards(sample)
        dims = sample.resolved(self.dims)
        variance = sample.weight_variance(dims)
        if variance and isinstance(rewards, FittedRewards) and len(sample.log) < sample.n_rounds:
            variance *= rewards.draw_variance(sample)  # The sample's own values would go unused.
        elif variance:
            variance *= sample.latest(rewards, lambda: rewards.direct(sample)).draw_variance
        shrinks = self.predictions is None and not self.exact
        return _Corrected(
            rewards,
            variance,
            shrinks=shrinks,
            normalized=not self.exact,
            dims=dims,
            model=rewards if shrinks else None,  # The exact forms use every round.
            draw_error=sample.draw_error(lambda: rewards.direct(sample).draw_variance),
        )

    def gains(self, sample: Sample) -> np.ndarray:
        rewards = replace(self, predictions=None)._rewards(sample)
        assert isinstance(rewards, FittedRewards)
        return rewards.gains(sample)

    def _rewards(self, sample: Sample) -> FittedRewards | GivenRewards:
        return sample.once(replace(self, dims=None), lambda: self._fit_rewards(sample))

    def _fit_rewards(self, sample: Sample) -> FittedRewards | GivenRewards:
        if self.predictions is not None:
            return GivenRewards(self.predictions, per_action=self.per_action, exact=self.exact)
        if self.reward_model is not None:
            q = cross_fit(sample, supplied_learner(self.reward_model, sample.log.reward))
        else:
            linear = cross_fit(sample, Linear())
            q = training_of(sample).boosted_if_better(linear)
        effects = _action_effects(sample, q) if self.per_action else None
        return FittedRewards(q, effects, exact=self.exact)


def _action_effects(sample: Sample, q: CrossFit) -> CrossFit:
    """Fit OffCEM's second model: of the residuals of `q`, on the context and the action's id."""
    training, training_set = training_of(sample), sample.training_set()
    x = training.inputs.x
    action = training_set.batches[sample.target].log.action[training_set.rows]
    residual = training.reward - q(x, training.folds)(training.inputs.embedding)
    inputs = Inputs(x, id_embedding(action, sample.log), training_set.weights)
    return replace(training, inputs=inputs, reward=residual).fit(Linear())


@dataclass(frozen=True)
class _Corrected(Fitted):
    """A fitted `DoublyRobust`. If it `shrinks`, a noisy correction is pulled towards the model."""

    rewards: FittedRewards | GivenRewards
    variance: float  # What estimating the weights adds.
    shrinks: bool
    normalized: bool = True
    dims: Dims | None = None
    model: object = None
    draw_error: float = 0.0

    @property
    def key(self) -> Hashable:
        return "doubly robust", self.dims

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        fitted = batch.exposure * fitted_by(self.rewards, batch)
        return {"weight": batch.weights(self.dims), "fitted": fitted}

    def expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        direct = batch.latest(self.rewards, lambda: self.rewards.direct(batch))
        return {"direct": batch.exposure * direct.values}

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        value, gradient = weighted_mean(sums, self.normalized)
        interval = weighted_interval(sums, self.normalized, alpha, self.variance)
        # Only what the weights add is shrunk, so the logging policy's own lift stays paired.
        added = value - sums.mean("direct") - sums.mean("residual")
        trust = _trust(sums) if self.shrinks else 0.0
        if added and trust:
            # Under a right model this about halves the term's squared error. Under a wrong one,
            # it adds at most a quarter.
            noise = sums.std_error(combined((1, gradient), (-1, {"direct": 1, "residual": 1})))
            value -= added * (1 - added**2 / (added**2 + trust * noise**2))
        return Conclusion(value, interval, gradient, sums)


def _trust(sums: Sums) -> float:
    """Return 0 if the reward model explains nothing on held-out rounds, up to 1 at R^2 = 0.5."""
    reward_variance = sums.covariance("reward", "reward") or 1
    unexplained = sums.covariance("residual", "residual") / reward_variance
    return min(1.0, max(0.0, 2 * (1 - unexplained))) ** 2
