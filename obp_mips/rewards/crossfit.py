"""Predicting each round with a model that has not seen it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.moments import Moments
from ..numerics.threads import slices
from .base import Inputs, Learner, Predictor
from .boosting import BoostedModel, linear_then_boosted
from .linear import LinearModel

N_FOLDS = 4
MIN_BOOSTING_ROUNDS = 300
PREDICTED_ROUNDS = 2**17


def check_folds(folds: np.ndarray) -> None:
    if len(folds) < N_FOLDS or not np.ptp(folds):
        raise ValueError(
            f"`reward` must have at least {N_FOLDS} rows to fit a model to, and several clusters "
            f"if it has any, but it has {len(folds)} rows"
        )


@dataclass(frozen=True)
class CrossFit:
    """`predictors[f]` was fitted on rounds outside fold f."""

    predictors: Sequence[Predictor]

    @classmethod
    def fit(
        cls,
        learner: Learner | None,
        inputs: Inputs,
        reward: np.ndarray,
        folds: np.ndarray,
        seed: int,
        group: np.ndarray | None = None,
    ) -> CrossFit:
        """With no `learner`, use the default that does best on the first fold."""
        check_folds(folds)
        predictors = []
        for fold in range(N_FOLDS):
            rounds, held_out = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            training = (inputs.take(rounds), reward[rounds], seed)
            if learner is None:
                units = None if group is None else group[held_out]
                learner, predictor = _best_default(
                    *training, inputs.take(held_out), reward[held_out], units
                )
            else:
                predictor = learner(*training)
            predictors.append(predictor)
        return cls(predictors)

    def __call__(self, inputs: Inputs, folds: np.ndarray) -> np.ndarray:
        predicted = np.empty(len(inputs))
        for fold, predictor in enumerate(self.predictors):
            rounds = np.flatnonzero(folds == fold)
            for part in slices(len(rounds), PREDICTED_ROUNDS):
                predicted[rounds[part]] = predictor(inputs.take(rounds[part]))
        if not np.isfinite(predicted).all():
            raise ValueError("`reward_model` must predict finite values, but some are not")
        return predicted


def _best_default(
    inputs: Inputs,
    reward: np.ndarray,
    seed: int,
    held_out: Inputs,
    held_out_reward: np.ndarray,
    group: np.ndarray | None,
) -> tuple[Learner, Predictor]:
    """Boosting must beat the linear model by a standard error: it is slower, and noisier."""
    linear = LinearModel(inputs, reward)
    best: tuple[Learner, Predictor] = LinearModel, linear
    if len(inputs) < MIN_BOOSTING_ROUNDS or not len(held_out):
        return best
    loss, best_gain = (held_out_reward - linear(held_out)) ** 2, 0.0
    challengers: list[tuple[Learner, Predictor]] = [
        (linear_then_boosted, BoostedModel(inputs, reward, seed, start=linear)),
        (BoostedModel, BoostedModel(inputs, reward, seed)),
    ]
    for learner, predictor in challengers:
        gain = loss - (held_out_reward - predictor(held_out)) ** 2
        if gain.mean() > max(best_gain, Moments.of(gain[None], group).std_error(np.ones(1))):
            best, best_gain = (learner, predictor), gain.mean()
    return best
