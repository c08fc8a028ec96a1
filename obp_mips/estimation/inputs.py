"""The door: arrays in, a checked problem and its weight model out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import check_actions
from ..log import Log
from ..policies import as_policy
from ..weights.base import Problem, WeightModel
from ..weights.classifier import ClassifierWeights
from ..weights.density_ratio import DensityRatioWeights
from ..weights.fitted import FittedWeights
from ..weights.known import KnownWeights


def make_problem(
    *, action_dist: Any, pi_b: Any, n_actions: int | None, random_state: int, **logged: Any
) -> Problem:
    target = as_policy(action_dist, "action_dist")
    if n_actions is not None and n_actions != target.n_actions:
        raise ValueError(
            f"`action_dist` must cover `n_actions` ({n_actions}) actions, "
            f"but it covers {target.n_actions}"
        )
    logging = None
    if pi_b is not None:
        logging = as_policy(pi_b, "pi_b")
        check_actions(logging.n_actions, "pi_b", target.n_actions)
    log = Log.checked(n_actions=target.n_actions, **logged)
    rows = target.at(log, "action_dist")
    return Problem(log, rows, logging.at(log, "pi_b") if logging else None, random_state)


def choose_weight_model(
    problem: Problem, weight_model: WeightModel | None, p_e_a: Any, classifier: Any
) -> WeightModel:
    """The model that was asked for, or else the most exact one that the arguments allow."""
    if isinstance(weight_model, KnownWeights) and p_e_a is not None:
        own: Any = weight_model.p_e_a
        if own is not p_e_a and not np.array_equal(own, p_e_a):
            raise ValueError(
                "`p_e_a` must be that of `weight_model`, or be left out, but it differs"
            )
    if weight_model is not None:
        model = weight_model
    elif problem.known_logging is None and classifier is None:
        model = DensityRatioWeights()
    elif p_e_a is not None:
        model = KnownWeights(p_e_a)
    elif classifier is not None:
        model = ClassifierWeights(classifier)
    else:
        model = FittedWeights()
    if isinstance(model, DensityRatioWeights) and not model.embedding_model and p_e_a is not None:
        model = replace(model, embedding_model=KnownWeights(p_e_a))
    if model.needs_logging and problem.known_logging is None:
        raise ValueError(
            f"`pi_b` must be given for {type(model).__name__}, but it is None. Without it, use "
            "DensityRatioWeights"
        )
    return model
