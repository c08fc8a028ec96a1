"""OBP's evaluation workflow, with the embeddings taken from the feedback."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from obp.ope import OffPolicyEvaluation

from ..weights.catalog import CatalogWeights
from .base import ObpEstimator

_EMBEDDING_INPUTS = ("action_embed", "pi_b", "p_e_a")
_LOG_INPUTS = ("action", "position", "reward", "context", "pscore")


@dataclass
class EmbeddingOffPolicyEvaluation(OffPolicyEvaluation):
    """An `OffPolicyEvaluation` that takes `action_embed`, `pi_b` and `p_e_a` from the feedback.

    One passed to a method wins, whether bare or in a dict by estimator name. The feedback's `p_e_a`
    describes the feedback's embedding, so it does not go to an estimator that is passed another
    embedding, that a dict of `p_e_a` leaves out, or that has its own `weight_model` or
    `pi_a_x_e_estimator`. This package's estimators also accept compact policies here.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        counts = Counter(estimator.estimator_name for estimator in self.ope_estimators)
        if len(counts) < len(self.ope_estimators):
            name, count = counts.most_common(1)[0]
            raise ValueError(
                f"`ope_estimators` must differ in `estimator_name`, but {count} are named {name!r}"
            )

    def _create_estimator_inputs(self, action_dist: Any, **kwargs: Any) -> dict[str, dict]:
        estimators = self.ope_estimators_
        from_obp = [name for name in estimators if not isinstance(estimators[name], ObpEstimator)]
        if from_obp:
            if getattr(action_dist, "ndim", None) != 3:
                raise ValueError(
                    f"`action_dist` must be a 3D array for OBP's own estimators {from_obp}, but it "
                    f"is a {type(action_dist).__name__}. Use this package's IPS as the baseline"
                )
            # This runs OBP's checks, which its estimators rely on.
            others = {key: value for key, value in kwargs.items() if key not in _EMBEDDING_INPUTS}
            super()._create_estimator_inputs(action_dist, **others)
        return {name: self._inputs_for(name, action_dist, kwargs) for name in estimators}

    def _inputs_for(self, name: str, action_dist: Any, passed: dict[str, Any]) -> dict[str, Any]:
        """Return one estimator's arguments: those `passed`, and the rest from the feedback."""
        feedback = self.bandit_feedback
        inputs = {key: feedback.get(key) for key in _LOG_INPUTS}
        for key, value in passed.items():
            inputs[key] = value.get(name) if isinstance(value, dict) else value
        embed = inputs.get("action_embed")
        is_logged_embedding = embed is None or np.array_equal(embed, feedback.get("action_embed"))
        for key in _wanted_from_feedback(self.ope_estimators_[name]):
            if key == "p_e_a" and (passed.get(key) is not None or not is_logged_embedding):
                continue
            if inputs.get(key) is None:
                inputs[key] = feedback.get(key)
        return {**inputs, "action_dist": action_dist}


def _wanted_from_feedback(estimator: Any) -> tuple[str, ...]:
    if isinstance(estimator, ObpEstimator):
        model = getattr(estimator, "weight_model", None)
        if isinstance(getattr(model, "embedding_model", model), CatalogWeights):
            return ("pi_b",)
        if model is not None or getattr(estimator, "pi_a_x_e_estimator", None) is not None:
            return ("action_embed", "pi_b")
    return _EMBEDDING_INPUTS
