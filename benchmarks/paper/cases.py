"""Cases from the paper's synthetic world, from OBP's generator and from the Open Bandit Dataset."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from obp.dataset import SyntheticBanditDatasetWithActionEmbeds, linear_reward_function
from obp.policy import BernoulliTS

import obp_mips as om

from ..runner.case import N_WORLDS, Case


def _paper(seed: int, n_rounds: int, epsilon: float, **options: Any) -> Case:
    world = options.pop("world", seed % N_WORLDS)
    feedback = paper_world(world, **options).obtain_batch_bandit_feedback(n_rounds, seed)
    # The logging policy, the noise and what is observed have no bearing on the true value.
    idle = ("beta", "reward_std", "n_deficient_actions", "n_unobserved_cat_dim")
    best, mean = _paper_truth(world, **{k: v for k, v in options.items() if k not in idle})
    target = om.epsilon_greedy_policy(feedback["expected_reward"], epsilon)
    return Case(feedback, target, (1 - epsilon) * best + epsilon * mean, world, seed)


def paper_world(world: int, **options: Any) -> om.SyntheticEmbeddingDataset:
    return om.SyntheticEmbeddingDataset(
        dim_context=10, reward_type="continuous", random_state=world, **options
    )


@lru_cache(maxsize=256)
def _paper_truth(world: int, **options: Any) -> tuple[float, float]:
    dataset = paper_world(world, **options)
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


SOURCES: dict[str, Callable[..., Case]] = {
    "paper": _paper,
    "obp": _obp,
    "open_bandit": _open_bandit,
}
