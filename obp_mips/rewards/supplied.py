"""The caller's scikit-learn model, as a reward model."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from ..checks import require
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

    def matrix(inputs: Inputs) -> np.ndarray:
        return features(inputs.x, inputs.embedding, inputs.embedding.dims, drop_first=False)

    def learn(inputs: Inputs, reward: np.ndarray, seed: int) -> Predictor:
        if np.ptp(reward) == 0:
            return lambda new: np.full(len(new), reward[0])
        fitted = fresh_copy(model, seed).fit(matrix(inputs), reward)
        if is_classifier(model):
            return lambda new: fitted.predict_proba(matrix(new))[:, 1]
        return lambda new: np.ravel(fitted.predict(matrix(new)))

    return learn
