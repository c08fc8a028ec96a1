"""Cases from worlds other than the paper's."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import obp_mips as om

from ..paper import cases as paper
from ..runner.case import N_WORLDS, Case
from . import harder, movielens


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
    world = seed % N_WORLDS
    return Case(*movielens.load(path).log(n_rounds, world, seed), world, seed)


SOURCES: dict[str, Callable[..., Case]] = {
    **paper.SOURCES,
    "catalog": _catalog,
    "harder": _harder,
    "low_rank": _low_rank,
    "movielens": _movielens,
}
