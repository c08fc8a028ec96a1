"""Gradient boosting, alone or on what the linear model leaves."""

from __future__ import annotations

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from ..numerics.categories import Columns
from ..numerics.sampling import sample
from ..numerics.sklearn_models import ONE_THREAD_AT_A_TIME
from .base import Inputs, Predictor, Rewards
from .link import Link

MAX_CATEGORIES = 255  # scikit-learn's limit. A larger dimension is left to the linear model.
MAX_COLUMNS = 32  # The trees get this many columns of the context. The linear model gets all.
MAX_CELLS = 2**21  # The most rounds x columns. It thins a full sample from about 20 columns on.

_THREADS = ThreadpoolController()


class BoostedModel:
    """Trees that are fitted to the reward, or to what the model `start` leaves of it.

    It runs on one OpenMP thread: more would hang in a forked child.
    """

    def __init__(
        self, inputs: Inputs, reward: np.ndarray, seed: int, start: Predictor | None = None
    ) -> None:
        x, embedding = inputs.x, inputs.embedding
        link = Link.of(reward, inputs.weights)
        self._start = start
        self._unit = reward.std()
        self._bounds = (0, link.unit) if link.is_logit else (-np.inf, np.inf)
        self._columns = _most_correlated(x, reward)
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
        offset = start(x)(embedding) if start else np.zeros(len(x))
        features = self._features(x[:, self._columns], embedding, offset)
        rows = sample(range(len(x)), MAX_CELLS // features.shape[1])
        features = features[rows]
        weights = None if inputs.weights is None else inputs.weights[rows]
        if weights is not None:  # Weighted quantiles of many values take longer than the trees.
            _round_columns(features[:, len(self._categorical) :])
        with ONE_THREAD_AT_A_TIME, _THREADS.limit(limits=1, user_api="openmp"):
            self._trees.fit(features, (reward - offset)[rows] / self._unit, weights)

    def _features(self, x: np.ndarray, embedding: Columns, offset: np.ndarray) -> np.ndarray:
        codes = embedding.codes[:, self._categorical]
        return np.column_stack([codes, *embedding.numbers.values(), x, offset])

    def __call__(self, x: np.ndarray) -> Rewards:
        start = self._start(x) if self._start else None
        kept = x[:, self._columns]

        def rewards(embedding: Columns) -> np.ndarray:
            offset = start(embedding) if start else np.zeros(len(kept))
            with ONE_THREAD_AT_A_TIME, _THREADS.limit(limits=1, user_api="openmp"):
                added = self._trees.predict(self._features(kept, embedding, offset))
            return np.clip(offset + self._unit * added, *self._bounds)

        return rewards


def _most_correlated(x: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """Return the indices of the `MAX_COLUMNS` columns that correlate most with the reward."""
    spreads = np.array([column.std() or 1 for column in x.T])
    strength = np.abs((reward - reward.mean()) @ x) / spreads
    return np.sort(np.argsort(-strength, kind="stable")[:MAX_COLUMNS])


def _round_columns(features: np.ndarray) -> None:
    """Round each column, in place, to the nearest of 128 of its quantiles."""
    for column in features.T:
        sampled = np.sort(column[:: len(column) // 2**13 + 1])
        levels = np.unique(sampled[np.linspace(0, len(sampled) - 1, 128).astype(int)])
        column[:] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]
