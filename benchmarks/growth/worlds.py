"""The worlds of `benchmarks.recommenders` at a given click rate, and two of few features."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from ..recommenders.interactions import SETS
from ..recommenders.made import N_USERS, features_world
from ..recommenders.real import real_world
from ..recommenders.world import Recommender, World

MADE, FORM, N_ITEMS = ("three features", "sixteen features"), "ranks", 200_000
FAINT = "faint effect"


def few_features_world(n_items: int = N_ITEMS) -> World:
    """Three features explain the reward, partly through their combinations with the context."""
    rng, sizes = np.random.default_rng(0), (12, 6, 3)
    x = np.c_[np.ones(N_USERS), rng.normal(size=(N_USERS, 4))]
    codes = [rng.integers(size, size=n_items) for size in sizes]
    appeal = rng.normal(0, [0.2, 0.05, 0.05, 0.05, 0.05], (*sizes, 5))[tuple(codes)]
    for size, code in zip(sizes, codes, strict=True):
        appeal += rng.normal(0, [0.3, 0.1, 0.1, 0.1, 0.1], (size, 5))[code]
    named = {
        f"{name}_id": code for name, code in zip(("kind", "brand", "size"), codes, strict=True)
    }

    def candidate(noise: float) -> Recommender:
        users, vectors = rng.normal(0, noise / 4, (N_USERS, 16)), rng.normal(size=(n_items, 16))
        return Recommender(np.hstack([x, users]), np.hstack([appeal, vectors]))

    def reward(user: np.ndarray, item: np.ndarray) -> np.ndarray:
        return expit(np.einsum("...k,...k->...", x[user], appeal[item]) - 3.2)

    candidates = {f"noise {noise:g}": candidate(noise) for noise in (0.2, 0.5, 1, 2, 3)}
    items, uniform = (
        pd.DataFrame({"item_id": range(n_items), **named}),
        np.full(n_items, 1 / n_items),
    )
    return World(reward, items, x[:, 1:], candidates, {"uniform": uniform})


def faint_world() -> World:
    """The same, with a direct effect that a log can hardly show, and candidates that know only it.

    It gives them lifts of 8% to 16%.
    """
    n_items, spread = 20_000, 0.04
    world, rng = few_features_world(n_items), np.random.default_rng(1)
    tastes, vectors = rng.normal(0, 8**-0.5, (N_USERS, 8)), rng.normal(size=(n_items, 8))

    def candidate(noise: float) -> Recommender:
        users, items = rng.normal(0, noise * 8**-0.5, tastes.shape), rng.normal(size=vectors.shape)
        return Recommender(np.hstack([tastes, users]), np.hstack([vectors, items]))

    def reward(user: np.ndarray, item: np.ndarray) -> np.ndarray:
        effect = spread * np.einsum("...k,...k->...", tastes[user], vectors[item])
        return world.reward(user, item) * np.exp(effect)

    candidates = {f"noise {noise:g}": candidate(noise) for noise in (0.1, 0.5, 1, 2)}
    return replace(world, reward=reward, candidates=candidates)


@lru_cache(maxsize=1)
def _world(name: str, data: Path | None) -> World:
    if name == FAINT:
        return faint_world()
    if name in MADE:
        return few_features_world() if name == MADE[0] else features_world(N_ITEMS, 0)
    assert data is not None
    return real_world(SETS[name](data / name))


@lru_cache(maxsize=1)
def world_at(name: str, data: Path | None, logging: str, rate: float) -> World:
    """Clicks are dropped at random until the log has that rate, if it has more."""
    world = _world(name, data)
    kept = min(1.0, rate / world.value(world.logging[logging], FORM))
    return replace(world, reward=lambda user, item: kept * world.reward(user, item))
