"""Every estimator in the experiments, by name. The baselines are OBP's own classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from obp import ope
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.naive_bayes import CategoricalNB

import obp_mips as om

from .case import Case

Estimator = Callable[[Case], float | om.Estimate]

CLIPPING_LAMBDAS = [10, 50, 100, 500, 1e3, 5e3, 1e4, 5e4, 1e5, 5e5, np.inf]
# At exactly 1, OBP divides a weight of 0 by 0.
SHRINKAGE_LAMBDAS = [1e-4, 5e-4, 1e-3, 5e-3, 1e-2, 5e-2, 0.1, 0.5, 1 - 1e-9]


def forest_predictions(case: Case, fitting_method: str = "normal") -> np.ndarray:
    """The paper's reward model: a forest of 10 trees, cross-fitted on 2 folds."""
    if fitting_method not in case.shared:
        log = case.feedback
        is_click = log["reward"].dtype.kind == "i"
        forest = RandomForestClassifier if is_click else RandomForestRegressor
        model = ope.RegressionModel(
            forest(n_estimators=10, max_samples=0.8, random_state=case.seed),
            log["n_actions"],
            action_context=log["action_context"],
            fitting_method=fitting_method,
        )
        case.shared[fitting_method] = model.fit_predict(
            *(log[key] for key in ("context", "action", "reward", "pscore", "position")),
            action_dist=case.action_dist,
            n_folds=2,
            random_state=case.seed,
        )
        # Under a deterministic target, MRDR can give all of a tree's rounds a weight of 0, and
        # scikit-learn 1.1 then predicts NaN where later versions predict 0.
        np.nan_to_num(case.shared[fitting_method], copy=False)
    return case.shared[fitting_method]


def theirs(make: Callable[[], Any], reward_model: str | None = None) -> Estimator:
    """`make` builds a new estimator for each log, because OBP's tuners keep their first choice."""
    return lambda case: make().estimate_policy_value(
        **case.feedback,
        action_dist=case.action_dist,
        estimated_rewards_by_reg_model=reward_model and forest_predictions(case, reward_model),
    )


def tuned(cls: Any, lambdas: list[float]) -> Estimator:
    return theirs(lambda: cls(lambdas=list(lambdas), tuning_method="slope"), "normal")


def ours(estimator: Any, *withheld: str) -> Estimator:
    return lambda case: estimator.estimate(
        **case.feedback | dict.fromkeys(withheld), action_dist=case.action_dist
    )


def on_catalog(cls: Any) -> Estimator:
    return lambda case: ours(cls(weight_model=om.CatalogWeights(case.feedback["action_context"])))(
        case
    )


def _own_truth(case: Case) -> float:
    values = np.einsum("ia,ia->i", case.feedback["expected_reward"], case.action_dist[:, :, 0])
    return values.mean()


NAIVE_BAYES = om.ClassifierWeights(CategoricalNB())

ESTIMATORS: dict[str, Estimator] = {
    "Logged mean": lambda case: case.feedback["reward"].mean(),
    "The log's own true value": _own_truth,
    "IPS": theirs(ope.InverseProbabilityWeighting),
    "SNIPS": theirs(ope.SelfNormalizedInverseProbabilityWeighting),
    "DM": theirs(ope.DirectMethod, "normal"),
    "DR": theirs(ope.DoublyRobust, "normal"),
    "Switch-DR": tuned(ope.SwitchDoublyRobustTuning, CLIPPING_LAMBDAS),
    "DRos": tuned(ope.DoublyRobustWithShrinkageTuning, CLIPPING_LAMBDAS),
    "DR-lambda": tuned(ope.SubGaussianDoublyRobustTuning, SHRINKAGE_LAMBDAS),
    "MRDR": theirs(ope.DoublyRobust, "mrdr"),
    "MIPS known": ours(om.MIPS()),
    "MIPS fitted": ours(om.MIPS(), "p_e_a"),
    "MIPS logistic": ours(om.MIPS(weight_model=om.ClassifierWeights())),
    "MIPS known, greedy": ours(om.MIPS(embedding_selection_method="greedy", min_emb_dim=5)),
    "MIPS known, exact": ours(om.MIPS(embedding_selection_method="exact")),
    "MIPS naive Bayes": ours(om.MIPS(weight_model=NAIVE_BAYES)),
    "MIPS naive Bayes, exact": ours(
        om.MIPS(weight_model=NAIVE_BAYES, embedding_selection_method="exact")
    ),
    "IPS compact": ours(om.IPS()),
    "MIPS catalogue": on_catalog(om.MIPS),
    "MDR catalogue": on_catalog(om.MarginalizedDoublyRobust),
    "SNMIPS known": ours(om.SelfNormalizedMIPS()),
    "SNMIPS fitted": ours(om.SelfNormalizedMIPS(), "p_e_a"),
    "MIPS known, mse": ours(om.MIPS(embedding_selection_method="mse")),
    "MDR known": ours(om.MarginalizedDoublyRobust()),
    "MDR fitted": ours(om.MarginalizedDoublyRobust(), "p_e_a"),
    "MIPS fitted, mse": ours(om.MIPS(embedding_selection_method="mse"), "p_e_a"),
    "Adaptive known": ours(om.AdaptiveMIPS()),
    "OffCEM known": ours(om.OffCEM()),
    "MIPS pscore only": ours(om.MIPS(), "p_e_a", "pi_b"),
    "MIPS no propensities": ours(om.MIPS(), "p_e_a", "pi_b", "pscore"),
    "MIPS learned": ours(om.MIPS(weight_model=om.LearnedWeights()), "action_embed"),
}

FOREST = ("DM", "DR", "Switch-DR", "DRos", "DR-lambda", "MRDR")
LOGISTIC = "MIPS logistic"
