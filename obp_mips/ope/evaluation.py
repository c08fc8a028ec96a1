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
        for name, count in (pair for pair in counts.most_common(1) if pair[1] > 1):
            raise ValueError(
                f"`ope_estimators` must differ in `estimator_name`, but {count} are named {name!r}"
            )

    def _create_estimator_inputs(self, action_dist: Any, **given: Any) -> dict[str, dict[str, Any]]:
        theirs = [
            name for name, e in self.ope_estimators_.items() if not isinstance(e, ObpEstimator)
        ]
        if theirs:
            if getattr(action_dist, "ndim", None) != 3:
                raise ValueError(
                    f"`action_dist` must be a 3D array for OBP's own estimators {theirs}, but it "
                    f"is a {type(action_dist).__name__}. Use this package's IPS as the baseline"
                )
            # For OBP's checks, which its estimators rely on.
            others = {key: value for key, value in given.items() if key not in _EMBEDDING_INPUTS}
            super()._create_estimator_inputs(action_dist, **others)

        inputs = {}
        for name, estimator in self.ope_estimators_.items():
            given_to = {key: self.bandit_feedback.get(key) for key in _LOG_INPUTS}
            given_to |= {k: v.get(name) if isinstance(v, dict) else v for k, v in given.items()}
            embed, logged = given_to.get("action_embed"), self.bandit_feedback.get("action_embed")
            is_described = embed is None or np.array_equal(embed, logged)
            for key in _wanted_from_feedback(estimator):
                if key == "p_e_a" and (given.get(key) is not None or not is_described):
                    continue
                if given_to.get(key) is None:
                    given_to[key] = self.bandit_feedback.get(key)
            inputs[name] = {**given_to, "action_dist": action_dist}
        return inputs


def _wanted_from_feedback(estimator: Any) -> tuple[str, ...]:
    if isinstance(estimator, ObpEstimator):
        model = getattr(estimator, "weight_model", None)
        if isinstance(getattr(model, "embedding_model", model), CatalogWeights):
            return ("pi_b",)
        if model is not None or getattr(estimator, "pi_a_x_e_estimator", None) is not None:
            return ("action_embed", "pi_b")
    return _EMBEDDING_INPUTS
