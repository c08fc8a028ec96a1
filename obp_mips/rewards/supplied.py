"""The caller's scikit-learn model, as a reward model."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from ..checks import require
from ..numerics.categories import Columns
from ..numerics.sklearn_models import check_classifier, features, fresh_copy
from .base import Inputs, Learner, Predictor


def check_reward_model(model: Any) -> None:
    if not (isinstance(model, BaseEstimator) and hasattr(model, "predict")):
        raise ValueError(f"`reward_model` must be a scikit-learn model, but it is {model!r}")
    if is_classifier(model):
        check_classifier(model, "reward_model")


def supplied_learner(model: Any, reward: np.ndarray) -> Learner:
    """Fit copies of `model` on the context, then the embedding with categories one-hot."""
    if is_classifier(model):
        rule = "be 0 or 1 when `reward_model` is a classifier"
        require((reward == 0) | (reward == 1), "reward", rule, reward)

    def matrix(x: np.ndarray, embedding: Columns) -> np.ndarray:
        return features(x, embedding, embedding.dims, drop_first=False)

    def learn(inputs: Inputs, reward: np.ndarray, seed: int) -> Predictor:
        fitted = fresh_copy(model, seed).fit(matrix(inputs.x, inputs.embedding), reward)
        if is_classifier(model):
            return lambda x: lambda embedding: fitted.predict_proba(matrix(x, embedding))[:, 1]
        return lambda x: lambda embedding: np.ravel(fitted.predict(matrix(x, embedding)))

    return learn
