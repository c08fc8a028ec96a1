"""Logs to learn from, each with the exact value of any choice of items."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..questions.worlds import world_of

N_ROUNDS, N_SYNTHETIC_ROUNDS = 50_000, 10_000
SYNTHETIC = "synthetic"
NEW_EVERY = 5  # One user in so many is kept out of the log.


@dataclass(frozen=True)
class Case:
    """`rewards` takes an item for each row of `context`. `ours` learns by an objective, and gives
    such items with the objective that it used. `is_new` marks the users who are not in the log."""

    feedback: dict[str, Any]
    context: np.ndarray
    is_new: np.ndarray
    rewards: Callable[[np.ndarray], np.ndarray]
    best: float
    ours: Callable[[str], tuple[np.ndarray, str]]
    user: np.ndarray = field(default_factory=lambda: np.empty(0))  # Of each round, in a real set.
    popularity: np.ndarray = field(default_factory=lambda: np.empty(0))


def real_case(name: str, data: Path | None, logging: str, seed: int) -> Case:
    """`learn` sets a quarter of the log aside to judge on. The others get all of it."""
    world = world_of(name, data)
    log, users = world.log(logging, "ranks", 2 * N_ROUNDS, seed), np.arange(len(world.context))
    is_new = users % NEW_EVERY == seed % NEW_EVERY
    log = log[~is_new[log["user"]]][:N_ROUNDS]
    described = pd.DataFrame(world.context).add_prefix("x").rename_axis("user")

    def ours(objective: str) -> tuple[np.ndarray, str]:
        rounds = log[["user", "item_id", "click", "propensity"]]
        learned = om.learn(
            rounds, world.items, users=described, propensity="propensity", objective=objective
        )
        return learned.recommend(top_k=1)["item_id"].to_numpy(), learned.objective

    feedback = {
        "context": world.context[log["user"]],
        "action": log["item_id"].to_numpy(),
        "reward": log["click"].to_numpy(),
        "pscore": log["propensity"].to_numpy(),
        "n_actions": len(world.items),
    }
    known = (
        log["user"].to_numpy(),
        np.asarray(world.items.get("popularity", np.zeros(len(world.items)))),
    )
    return Case(
        feedback, world.context, is_new, lambda a: world.reward(users, a), 1.0, ours, *known
    )


def synthetic_case(seed: int) -> Case:
    """The paper's world of 1,000 actions. The learner is not told p(e|a)."""
    world = om.SyntheticEmbeddingDataset(
        1000, 10, "continuous", beta=-1.0, reward_std=2.5, random_state=seed, standardize=True
    )
    log = world.obtain_batch_bandit_feedback(N_SYNTHETIC_ROUNDS)
    feedback = {key: log[key] for key in ("context", "action", "reward", "pscore", "n_actions")}
    context = np.random.default_rng(seed).normal(size=(2000, 10))
    rewards = world.calc_expected_reward(context)

    def ours(objective: str) -> tuple[np.ndarray, str]:
        learner = om.EmbeddingPolicyLearner(1000, objective=objective)
        learner.fit(**feedback, action_embed=log["action_embed"])
        return learner.predict(context)[:, :, 0].argmax(axis=1), learner.objective_

    rows, best = np.arange(len(context)), float(rewards.max(axis=1).mean())
    return Case(feedback, context, rows >= 0, lambda items: rewards[rows, items], best, ours)
