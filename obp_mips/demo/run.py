"""This package on ranked lists, and then beside OBP's baselines on real and synthetic logs."""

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
from ..policies.recommenders import Ranked
from ..report.layout import ESTIMATORS
from ..weights.density_ratio import DensityRatioWeights
from ..weights.fitted import FittedWeights
from ..workflows.evaluate import evaluate
from .shop import EPSILON, TOP_K, make_shop

SEED = 12345


def run_demo() -> None:
    _ranked_lists()
    _open_bandit()
    _synthetic()


def _ranked_lists() -> None:
    shop = make_shop()
    lists = dict(shop.lists)
    production = Ranked(lists.pop("production"), TOP_K, EPSILON)
    _say(
        "1. Ranked lists: would a new recommender beat production?",
        f"A generated shop of {len(shop.items):,} items and {len(shop.logs):,} rounds, so the true "
        "click rates are known. Its recommenders know more than the item table, as real ones do, "
        "and so MIPS on features alone is biased. docs/real-data.md has the same comparison on "
        "four real data sets.",
    )
    targets = {name: Ranked(table, TOP_K) for name, table in lists.items()}
    names = ["adaptive", "mdr", "snips"]
    report = evaluate(shop.logs, shop.items, targets, production, estimators=names)
    print(f"  {'':<32}{'estimate':>9}   95% interval")
    _show(
        ".1%",
        "production, as logged",
        report.logged.value,
        report.logged.lower,
        report.logged.upper,
    )
    for name, policy in report.policies.items():
        _show(".1%", f"{name}, true value", shop.click_rates[name])
        for key, estimate in policy.estimates.items():
            note = f"{policy.verdict}, by the {policy.rests_on}" * (key == policy.estimator)
            _show(
                ".1%",
                f"  {ESTIMATORS[key]}",
                estimate.value,
                estimate.lower,
                estimate.upper,
                note=note,
            )
    print()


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
    _say(
        "2. Open Bandit Dataset: Thompson sampling's click rate, from the random policy's logs",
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
    _compare(
        feedback, action_dist, LogisticRegression(max_iter=1000), estimators, references, ".3%"
    )


def _synthetic() -> None:
    dataset = SyntheticEmbeddingDataset(
        1000, dim_context=10, reward_type="continuous", reward_std=2.5, beta=-1.0, standardize=True
    )
    feedback = dataset.obtain_batch_bandit_feedback(10_000)
    _say(
        "3. Synthetic: 1,000 actions and 10,000 rounds, where the true value is known",
        "The target policy is near-optimal, and the logging policy slightly worse than random.",
    )
    estimators = {
        "MIPS, known weights": MIPS(),
        "MIPS, fitted weights": MIPS(weight_model=FittedWeights()),
        "MIPS, pscore only": MIPS(
            weight_model=DensityRatioWeights(embedding_model=FittedWeights())
        ),
        "MIPS, reward-aware selection": MIPS(embedding_selection_method="mse"),
        "doubly robust MIPS": MarginalizedDoublyRobust(),
        "OffCEM": OffCEM(),
        "adaptive MIPS": AdaptiveMIPS(),
    }
    references = {"true value": dataset.true_policy_value(epsilon=0.05)}
    action_dist = epsilon_greedy_policy(feedback["expected_reward"], epsilon=0.05)
    _compare(feedback, action_dist, Ridge(), estimators, references, ".3f")


def _compare(
    feedback: dict[str, Any],
    action_dist: np.ndarray,
    base_model: Any,
    estimators: dict[str, MIPS],
    references: dict[str, float],
    spec: str,
) -> None:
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
    for name, (_, lower, upper) in ((k, v.values()) for k, v in intervals.items()):
        show(f"OBP's {name.upper()}", values[name], lower, upper)

    first_warnings: dict[str, tuple[str, ...]] = {}
    for name, estimator in estimators.items():
        result = estimator.estimate(**feedback, action_dist=action_dist)
        show(name, result.value, result.lower, result.upper, note="!" * bool(result.warnings))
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


def _say(title: str, text: str) -> None:
    print(f"{title}\n\n{textwrap.fill(text, 88)}\n", flush=True)
