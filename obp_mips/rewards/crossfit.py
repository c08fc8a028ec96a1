"""Predicting each round with a model that has not seen it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
        parts = []
        for fold, predictor in enumerate(self.predictors):
            rounds = np.flatnonzero(folds == fold)
            for rows in (rounds[part] for part in slices(len(rounds), PREDICTED_ROUNDS)):
                parts.append((rows, predictor(x[rows])))

        def rewards(embedding: Columns) -> np.ndarray:
            predicted = np.empty(len(folds))

            def fill(part: tuple[np.ndarray, Rewards]) -> None:
                predicted[part[0]] = part[1](embedding.take(part[0]))

            if len(folds) < MIN_THREADED_ROUNDS:
                for part in parts:
                    fill(part)
            else:
                side_by_side(fill, parts)
            if not np.isfinite(predicted).all():
                raise ValueError("`reward_model` must predict finite values, but some are not")
            return predicted

        return rewards


@dataclass(frozen=True)
class Training:
    """Rounds to cross-fit on. `group` is the log's."""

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
        if not np.ptp(reward := self.reward[rounds]):
            return lambda _: lambda embedding: np.full(len(embedding), reward[0])
        return learner(self.inputs.take(rounds), reward, self.seed)

    def boosted_if_better(self, linear: CrossFit) -> CrossFit:
        """Boosting is slower and noisier, so it must win on the first fold by a standard error."""
        rows = np.flatnonzero(self.folds == 0)
        if len(self.folds) - len(rows) < MIN_BOOSTING_ROUNDS or not len(rows):
            return linear
        held_out, group = self.inputs.take(rows), None if self.group is None else self.group[rows]

        def loss(predictor: Predictor) -> np.ndarray:
            errors = self.reward[rows] - predictor(held_out.x)(held_out.embedding)
            return errors**2 * (1 if held_out.weights is None else held_out.weights)

        def on_top(fold: int) -> Predictor:
            return self._without(fold, partial(BoostedModel, start=linear.predictors[fold]))

        ways: list[Callable[[int], Predictor]] = [on_top, lambda f: self._without(f, BoostedModel)]
        firsts, base = side_by_side(lambda way: way(0), ways), loss(linear.predictors[0])
        gains = [Moments.of((base - loss(first))[None], group) for first in firsts]
        sure = [gain.mean[0] * (gain.mean[0] > gain.std_error(np.ones(1))) for gain in gains]
        if not sure[best := int(np.argmax(sure))]:
            return linear
        return CrossFit([firsts[best], *side_by_side(ways[best], range(1, N_FOLDS))])
