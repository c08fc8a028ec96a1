"""The caller's scikit-learn model, as a reward model."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import has_fit_parameter

from ..numerics.categories import Columns
from ..numerics.sklearn_models import ONE_THREAD_AT_A_TIME, check_classifier, features, fresh_copy
from ..validation import require
from .base import Inputs, Learner, Predictor


def check_reward_model(model: Any) -> None:
    if not (isinstance(model, BaseEstimator) and hasattr(model, "predict")):
        raise ValueError(f"`reward_model` must be a scikit-learn model, but it is {model!r}")
    if is_classifier(model):
        check_classifier(model, "reward_model")


def supplied_learner(model: Any, reward: np.ndarray) -> Learner:
    """Return a learner that fits copies of `model` on the context and the one-hot embedding."""
    if is_classifier(model):
        rule = "be 0 or 1 when `reward_model` is a classifier"
        require((reward == 0) | (reward == 1), "reward", rule, reward)

    def matrix(x: np.ndarray, embedding: Columns) -> np.ndarray:
        return features(x, embedding, embedding.dims, drop_first=False)

    def learn(inputs: Inputs, reward: np.ndarray, seed: int) -> Predictor:
        options = {}
        if inputs.weights is not None and has_fit_parameter(model, "sample_weight"):
            options["sample_weight"] = inputs.weights
        elif inputs.weights is not None:
            # Thinning the rewarded rounds too leaves a uniform sample.
            drawn = np.random.default_rng(seed).random(len(reward)) * inputs.weights.max()
            rows = np.flatnonzero(drawn < inputs.weights)
            inputs, reward = inputs.take(rows), reward[rows]
        with ONE_THREAD_AT_A_TIME:
            fitted = fresh_copy(model, seed)
            fitted.fit(matrix(inputs.x, inputs.embedding), reward, **options)

        def predict(x: np.ndarray, embedding: Columns) -> np.ndarray:
            with ONE_THREAD_AT_A_TIME:
                if is_classifier(model):
                    return fitted.predict_proba(matrix(x, embedding))[:, 1]
                return np.ravel(fitted.predict(matrix(x, embedding)))

        return lambda x: lambda embedding: predict(x, embedding)

    return learn
