"""Cases from worlds other than the paper's."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

import obp_mips as om

from ..paper import cases as paper
from ..recommenders.interactions import movielens
from ..recommenders.real import real_world
from ..recommenders.world import World
from ..runner.case import N_WORLDS, Case
from . import harder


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
    return paper.paper_world(world, n_actions=n_actions, reward_std=2.5)


def _movielens(seed: int, n_rounds: int, path: str) -> Case:
    """The real protocol as arrays. Each world is a candidate, and logging follows popularity."""
    world, number = _movielens_world(path), seed % N_WORLDS
    log, n_items = world.log("popularity", "top-10", n_rounds, seed), len(world.items)
    candidate, action = list(world.candidates.values())[number], log["item_id"].to_numpy()
    target = np.zeros((n_rounds, n_items, 1))
    np.put_along_axis(target[:, :, 0], candidate.shown("top-10")[log["user"]], 0.1, axis=1)
    features = (
        (world.items[["year", "popularity"]].rank(pct=True).fillna(0) * 4.999).astype(int).values
    )
    feedback = {
        "context": world.context[log["user"]],
        "action": action,
        "action_embed": features[action],
        "reward": log["click"].to_numpy(),
        "pi_b": om.SharedPolicy(np.asarray(world.logging["popularity"])),
        "pscore": log["propensity"].to_numpy(),
        "p_e_a": np.eye(5)[features].transpose(0, 2, 1),
    }
    return Case(feedback, target, world.value(candidate, "top-10"), number, seed)


@lru_cache(maxsize=1)
def _movielens_world(path: str) -> World:
    return real_world(movielens(Path(path)))


SOURCES: dict[str, Callable[..., Case]] = {
    **paper.SOURCES,
    "catalog": _catalog,
    "harder": _harder,
    "low_rank": _low_rank,
    "movielens_halves": _movielens,
}
