"""Predicting each round with a model that has not seen it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..numerics.categories import Columns
from ..numerics.moments import Moments
from ..numerics.threads import side_by_side, slices
from .base import Inputs, Learner, Predictor, Rewards
from .boosting import BoostedModel

N_FOLDS = 4
MIN_BOOSTING_ROUNDS = 300
PREDICTED_ROUNDS = 2**17
MIN_THREADED_ROUNDS = 2**15  # Fewer are predicted in less time than threads take to start.


@dataclass(frozen=True, eq=False)
class CrossFit:
    """`predictors[f]` was fitted on rounds outside fold f."""

    predictors: Sequence[Predictor]

    def __call__(self, x: np.ndarray, folds: np.ndarray) -> Rewards:
        blocks = []
        for fold, predictor in enumerate(self.predictors):
            in_fold = np.flatnonzero(folds == fold)
            for span in slices(len(in_fold), PREDICTED_ROUNDS):
                rows = in_fold[span]
                blocks.append((rows, predictor(x[rows])))

        def rewards(embedding: Columns) -> np.ndarray:
            predicted = np.empty(len(folds))

            def fill(block: tuple[np.ndarray, Rewards]) -> None:
                rows, predict = block
                predicted[rows] = predict(embedding.take(rows))

            if len(folds) < MIN_THREADED_ROUNDS:
                for block in blocks:
                    fill(block)
            else:
                side_by_side(fill, blocks)
            if not np.isfinite(predicted).all():
                raise ValueError("`reward_model` must predict finite values, but some are not")
            return predicted

        return rewards


@dataclass(frozen=True)
class Training:
    """The rounds to cross-fit on. `group` has their clusters, as in `Log.group`."""

    inputs: Inputs
    reward: np.ndarray
    folds: np.ndarray
    seed: int
    group: np.ndarray | None = None

    def __post_init__(self) -> None:
        if len(self.folds) < N_FOLDS or not np.ptp(self.folds):
            raise ValueError(
                f"`reward` must have at least {N_FOLDS} rows to fit a model to, and several "
                f"clusters if it has any, but it has {len(self.folds)} rows"
            )

    def fit(self, learner: Learner) -> CrossFit:
        return CrossFit(side_by_side(lambda fold: self._without(fold, learner), range(N_FOLDS)))

    def _without(self, fold: int, learner: Learner) -> Predictor:
        rounds = np.flatnonzero(self.folds != fold)
        reward = self.reward[rounds]
        if not np.ptp(reward):
            return lambda _: lambda embedding: np.full(len(embedding), reward[0])
        return learner(self.inputs.take(rounds), reward, self.seed)

    def boosted_if_better(self, linear: CrossFit) -> CrossFit:
        """Return boosting, alone or on top of `linear`, if it predicts better; or else `linear`.

        Boosting is slower and noisier, so it must win on the first fold by a standard error.
        """
        rows = np.flatnonzero(self.folds == 0)
        if len(self.folds) - len(rows) < MIN_BOOSTING_ROUNDS or not len(rows):
            return linear
        held_out = self.inputs.take(rows)
        group = None if self.group is None else self.group[rows]

        def loss(predictor: Predictor) -> np.ndarray:
            errors = self.reward[rows] - predictor(held_out.x)(held_out.embedding)
            return errors**2 * (1 if held_out.weights is None else held_out.weights)

        def clear_gain(predictor: Predictor) -> float:
            gain = Moments.of((linear_loss - loss(predictor))[None], group)
            return gain.mean[0] if gain.mean[0] > gain.std_error(np.ones(1)) else 0.0

        def fit_on_top(fold: int) -> Predictor:
            return self._without(fold, partial(BoostedModel, start=linear.predictors[fold]))

        def fit_alone(fold: int) -> Predictor:
            return self._without(fold, BoostedModel)

        fitters = [fit_on_top, fit_alone]
        on_first_fold = side_by_side(lambda fit: fit(0), fitters)
        linear_loss = loss(linear.predictors[0])
        gains = [clear_gain(predictor) for predictor in on_first_fold]
        best = int(np.argmax(gains))
        if not gains[best]:
            return linear
        return CrossFit([on_first_fold[best], *side_by_side(fitters[best], range(1, N_FOLDS))])
