"""Gradient boosting, alone or on what the linear model leaves."""

from __future__ import annotations

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from .base import Inputs, Predictor, is_binary
from .linear import LinearModel

MAX_CATEGORIES = 255  # scikit-learn's limit. A larger dimension is left to the linear model.

_THREADS = ThreadpoolController()


class BoostedModel:
    """It runs on one OpenMP thread: more would hang in a forked child."""

    def __init__(
        self, inputs: Inputs, reward: np.ndarray, seed: int, start: Predictor | None = None
    ) -> None:
        self._start = start
        self._bounds = (0, 1) if is_binary(reward) else (-np.inf, np.inf)
        embedding = inputs.embedding
        self._categorical = [
            dim
            for dim, size in enumerate(embedding.sizes)
            if dim not in embedding.numbers and size <= MAX_CATEGORIES
        ]
        # Two categories need no search over subsets, and ordered columns are faster.
        searched = [i for i, dim in enumerate(self._categorical) if embedding.sizes[dim] > 2]
        self._trees = HistGradientBoostingRegressor(
            learning_rate=0.15,
            max_iter=100,
            max_leaf_nodes=15,
            min_samples_leaf=30,
            categorical_features=searched or None,
            early_stopping=True,
            n_iter_no_change=5,
            random_state=seed,
        )
        features, offset = self._features(inputs)
        with _THREADS.limit(limits=1, user_api="openmp"):
            self._trees.fit(features, reward - offset)

    def _features(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        offset = self._start(inputs) if self._start else np.zeros(len(inputs))
        codes, numbers = inputs.embedding.codes[:, self._categorical], inputs.embedding.numbers
        return np.column_stack([codes, *numbers.values(), inputs.x, offset]), offset

    def __call__(self, inputs: Inputs) -> np.ndarray:
        features, offset = self._features(inputs)
        with _THREADS.limit(limits=1, user_api="openmp"):
            return np.clip(offset + self._trees.predict(features), *self._bounds)


def linear_then_boosted(inputs: Inputs, reward: np.ndarray, seed: int) -> Predictor:
    return BoostedModel(inputs, reward, seed, start=LinearModel(inputs, reward))
