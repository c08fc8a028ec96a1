"""The worlds of `benchmarks.recommenders` at a given click rate, and one made for MIPS."""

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


def few_features_world() -> World:
    """Three features explain the reward, partly through their combinations with the context."""
    rng, sizes = np.random.default_rng(0), (12, 6, 3)
    x = np.c_[np.ones(N_USERS), rng.normal(size=(N_USERS, 4))]
    codes = [rng.integers(size, size=N_ITEMS) for size in sizes]
    appeal = rng.normal(0, [0.2, 0.05, 0.05, 0.05, 0.05], (*sizes, 5))[tuple(codes)]
    for size, code in zip(sizes, codes, strict=True):
        appeal += rng.normal(0, [0.3, 0.1, 0.1, 0.1, 0.1], (size, 5))[code]
    named = {
        f"{name}_id": code for name, code in zip(("kind", "brand", "size"), codes, strict=True)
    }

    def candidate(noise: float) -> Recommender:
        users, vectors = rng.normal(0, noise / 4, (N_USERS, 16)), rng.normal(size=(N_ITEMS, 16))
        return Recommender(np.hstack([x, users]), np.hstack([appeal, vectors]))

    def reward(user: np.ndarray, item: np.ndarray) -> np.ndarray:
        return expit(np.einsum("...k,...k->...", x[user], appeal[item]) - 3.2)

    candidates = {f"noise {noise:g}": candidate(noise) for noise in (0.2, 0.5, 1, 2, 3)}
    items, uniform = (
        pd.DataFrame({"item_id": range(N_ITEMS), **named}),
        np.full(N_ITEMS, 1 / N_ITEMS),
    )
    return World(reward, items, x[:, 1:], candidates, {"uniform": uniform})


@lru_cache(maxsize=1)
def _world(name: str, data: Path | None) -> World:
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
