"""`obp-mips demo --obp`: this package beside OBP's baselines on real and synthetic logs."""

from __future__ import annotations

import textwrap
from functools import partial
from typing import Any

import numpy as np
from obp import ope
from obp.policy import BernoulliTS
from sklearn.linear_model import LogisticRegression, Ridge

from ..dataset.open_bandit import OpenBanditEmbeddingDataset
from ..dataset.synthetic import SyntheticEmbeddingDataset, epsilon_greedy_policy
from ..ope.adaptive import AdaptiveMIPS
from ..ope.doubly_robust import MarginalizedDoublyRobust, OffCEM
from ..ope.mips import MIPS, SelfNormalizedMIPS
from ..weights.density_ratio import DensityRatioWeights
from ..weights.fitted import FittedWeights

SEED = 12345


def run_baselines() -> None:
    _open_bandit()
    _synthetic()


def _open_bandit() -> None:
    dataset = OpenBanditEmbeddingDataset("random", "all")
    feedback = dataset.obtain_batch_bandit_feedback()
    on_policy = OpenBanditEmbeddingDataset("bts", "all").reward
    thompson = BernoulliTS(
        dataset.n_items,
        dataset.n_positions,
        is_zozotown_prior=True,
        campaign="all",
        random_state=SEED,
    )
    by_item = thompson.compute_batch_action_dist(n_rounds=dataset.n_rounds, n_sim=20_000)
    _print_heading(
        "1. Open Bandit Dataset: Thompson sampling's click rate, from the random policy's logs",
        f"The sample holds only {dataset.reward.sum()} clicks in {dataset.n_rounds:,} rounds, and "
        f"the on-policy rate rests on {on_policy.sum()}. That is too few to rank the estimators.",
    )
    estimators = {
        "MIPS": MIPS(),
        "self-normalized MIPS": SelfNormalizedMIPS(),
        "MIPS, exact SLOPE++": MIPS(embedding_selection_method="exact"),
        "doubly robust MIPS": MarginalizedDoublyRobust(),
    }
    references = {
        "on-policy click rate": on_policy.mean(),
        "logged click rate": dataset.reward.mean(),
    }
    action_dist = dataset.flatten_action_dist(by_item)
    base_model = LogisticRegression(max_iter=1000)
    _compare(feedback, action_dist, base_model, estimators, references, spec=".3%")


def _synthetic() -> None:
    dataset = SyntheticEmbeddingDataset(
        1000, dim_context=10, reward_type="continuous", reward_std=2.5, beta=-1.0, standardize=True
    )
    feedback = dataset.obtain_batch_bandit_feedback(10_000)
    _print_heading(
        "2. Synthetic: 1,000 actions and 10,000 rounds, where the true value is known",
        "The target policy is near-optimal, and the logging policy slightly worse than random.",
    )
    from_pscore = DensityRatioWeights(embedding_model=FittedWeights())
    estimators = {
        "MIPS, known weights": MIPS(),
        "MIPS, fitted weights": MIPS(weight_model=FittedWeights()),
        "MIPS, pscore only": MIPS(weight_model=from_pscore),
        "MIPS, reward-aware selection": MIPS(embedding_selection_method="mse"),
        "doubly robust MIPS": MarginalizedDoublyRobust(),
        "OffCEM": OffCEM(),
        "adaptive MIPS": AdaptiveMIPS(),
    }
    references = {"true value": dataset.true_policy_value(epsilon=0.05)}
    action_dist = epsilon_greedy_policy(feedback["expected_reward"], epsilon=0.05)
    _compare(feedback, action_dist, Ridge(), estimators, references, spec=".3f")


def _compare(
    feedback: dict[str, Any],
    action_dist: np.ndarray,
    base_model: Any,
    estimators: dict[str, MIPS],
    references: dict[str, float],
    spec: str,
) -> None:
    """Print the references, OBP's baselines and the estimators, in the number format `spec`."""
    show = partial(_show, spec)
    print(f"  {'':<32}{'estimate':>9}   95% interval")
    for name, value in references.items():
        show(name, value)

    model = ope.RegressionModel(base_model, feedback["n_actions"], 1, feedback["action_context"])
    predictions = model.fit_predict(
        feedback["context"], feedback["action"], feedback["reward"], n_folds=2, random_state=SEED
    )
    baselines = [ope.InverseProbabilityWeighting(), ope.DirectMethod(), ope.DoublyRobust()]
    evaluation = ope.OffPolicyEvaluation(feedback, baselines)
    values = evaluation.estimate_policy_values(action_dist, predictions)
    intervals = evaluation.estimate_intervals(
        action_dist, predictions, n_bootstrap_samples=1000, random_state=SEED
    )
    for name, interval in intervals.items():
        _, lower, upper = interval.values()
        show(f"OBP's {name.upper()}", values[name], lower, upper)

    first_warnings: dict[str, tuple[str, ...]] = {}
    for name, estimator in estimators.items():
        result = estimator.estimate(**feedback, action_dist=action_dist)
        show(name, result.value, result.lower, result.upper, note="!" if result.warnings else "")
        if result.warnings and not first_warnings:
            first_warnings[name] = result.warnings
    for name, messages in first_warnings.items():
        print(f"\n  A ! marks an estimate with warnings. Those of {name}:")
        for message in messages:
            print(textwrap.fill(message, 88, initial_indent="  - ", subsequent_indent="    "))
    print()


def _show(spec: str, name: str, value: float, *bounds: float, note: str = "") -> None:
    interval = " to ".join(format(bound, spec) for bound in bounds)
    print(f"  {name:<32}{value:>9{spec}}   {interval:<20}{note}".rstrip())


def _print_heading(title: str, text: str) -> None:
    print(f"{title}\n\n{textwrap.fill(text, 88)}\n", flush=True)
