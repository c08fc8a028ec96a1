"""A case is one log, a target policy and the value to recover. A setting and a seed name it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from obp.dataset import SyntheticBanditDatasetWithActionEmbeds, linear_reward_function
from obp.policy import BernoulliTS

import obp_mips as om

from . import harder, movielens

Setting = Mapping[str, Any]

N_WORLDS = 5


@dataclass
class Case:
    feedback: dict[str, Any]
    action_dist: Any
    truth: float
    world: int
    seed: int
    shared: dict[str, Any] = field(default_factory=dict)  # Fits that several estimators use.


def key_of(setting: Setting) -> str:
    return json.dumps(dict(setting), sort_keys=True)


def make_case(setting: Setting, seed: int) -> Case:
    options = dict(setting)
    return SOURCES[options.pop("source")](seed, **options)


def _paper(seed: int, n_rounds: int, epsilon: float, **options: Any) -> Case:
    world = seed % N_WORLDS
    feedback = _paper_world(world, **options).obtain_batch_bandit_feedback(n_rounds, seed)
    # The logging policy, the noise and what is observed have no bearing on the true value.
    idle = ("beta", "reward_std", "n_deficient_actions", "n_unobserved_cat_dim")
    best, mean = _paper_truth(world, **{k: v for k, v in options.items() if k not in idle})
    target = om.epsilon_greedy_policy(feedback["expected_reward"], epsilon)
    return Case(feedback, target, (1 - epsilon) * best + epsilon * mean, world, seed)


def _paper_world(world: int, **options: Any) -> om.SyntheticEmbeddingDataset:
    return om.SyntheticEmbeddingDataset(
        dim_context=10, reward_type="continuous", random_state=world, **options
    )


@lru_cache(maxsize=256)
def _paper_truth(world: int, **options: Any) -> tuple[float, float]:
    dataset = _paper_world(world, **options)
    return dataset.true_policy_value(0.0), dataset.true_policy_value(1.0)


def _obp(seed: int, n_rounds: int, epsilon: float, **options: Any) -> Case:
    """OBP's generator, used as the paper did: the truth from one batch, each log from another."""
    world = seed % N_WORLDS
    feedback, target, _ = _obp_batch(world, seed + 1, n_rounds, epsilon, **options)
    return Case(feedback, target, _obp_truth(world, n_rounds, epsilon, **options), world, seed)


def _obp_batch(
    world: int, batch: int, n_rounds: int, epsilon: float, **options: Any
) -> tuple[dict[str, Any], np.ndarray, float]:
    dataset = SyntheticBanditDatasetWithActionEmbeds(
        dim_context=10,
        reward_type="continuous",
        reward_function=linear_reward_function,
        # OBP seeds dimension k's draws with k, so a small seed would tie them to the actions'.
        random_state=12345 + world,
        **options,
    )
    dataset.random_.seed([world, batch])
    feedback = dataset.obtain_batch_bandit_feedback(n_rounds)
    target = om.epsilon_greedy_policy(feedback["expected_reward"], epsilon)
    value = dataset.calc_ground_truth_policy_value(feedback["expected_reward"], target)
    return feedback, target, float(value)


@lru_cache(maxsize=16)
def _obp_truth(world: int, n_rounds: int, epsilon: float, **options: Any) -> float:
    return _obp_batch(world, 0, n_rounds, epsilon, **options)[2]


def _open_bandit(seed: int, campaign: str, n_rounds: int, data_path: str | None = None) -> Case:
    """One resample of the paper's Algorithm 1: Thompson sampling, from the random policy's log."""
    dataset, thompson, truth = _open_bandit_data(campaign, data_path)
    feedback = dataset.sample_bootstrap_bandit_feedback(n_rounds, random_state=seed)
    target = dataset.flatten_action_dist(np.broadcast_to(thompson, (n_rounds, *thompson.shape)))
    return Case(feedback, target, truth, 0, seed)


@lru_cache(maxsize=1)
def _open_bandit_data(campaign: str, data_path: str | None) -> tuple[Any, np.ndarray, float]:
    truth = float(om.OpenBanditEmbeddingDataset("bts", campaign, data_path).reward.mean())
    dataset = om.OpenBanditEmbeddingDataset("random", campaign, data_path)
    policy = BernoulliTS(
        dataset.n_items, 3, is_zozotown_prior=True, campaign=campaign, random_state=12345
    )
    return dataset, policy.compute_batch_action_dist(n_rounds=1)[0], truth


def _harder(seed: int, family: str, n_rounds: int, n_actions: int) -> Case:
    world = harder.cached(harder.World(family, n_actions, seed % N_WORLDS))
    feedback, target = world.log(n_rounds, seed)
    return Case(feedback, target, world.true_value, world.seed, seed)


def _low_rank(seed: int, n_rounds: int, n_actions: int, beta: float, reward_std: float) -> Case:
    world = harder.cached(harder.LowRankWorld(n_actions, beta, reward_std, seed % N_WORLDS))
    feedback, target = world.log(n_rounds, seed)
    return Case(feedback, target, world.true_value, world.seed, seed)


def _catalog(seed: int, n_rounds: int, n_actions: int) -> Case:
    world = seed % N_WORLDS
    dataset = _catalog_world(world, n_actions)
    feedback = dataset.obtain_catalog_bandit_feedback(n_rounds, random_state=seed)
    return Case(feedback, feedback.pop("action_dist"), feedback["policy_value"], world, seed)


@lru_cache(maxsize=N_WORLDS)
def _catalog_world(world: int, n_actions: int) -> om.SyntheticEmbeddingDataset:
    return _paper_world(world, n_actions=n_actions, reward_std=2.5)


def _movielens(seed: int, n_rounds: int, path: str) -> Case:
    world = seed % N_WORLDS
    return Case(*movielens.load(path).log(n_rounds, world, seed), world, seed)


SOURCES: dict[str, Callable[..., Case]] = {
    "paper": _paper,
    "obp": _obp,
    "open_bandit": _open_bandit,
    "catalog": _catalog,
    "harder": _harder,
    "low_rank": _low_rank,
    "movielens": _movielens,
}
