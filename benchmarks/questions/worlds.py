"""Worlds for the follow-up questions: two generated shops, and real interactions."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from ..recommenders.interactions import SETS
from ..recommenders.real import real_world
from ..recommenders.world import Recommender, World

SHOPS = ("tastes", "categories")
N_USERS, N_ITEMS, N_CATEGORIES = 500, 300, 10


@lru_cache(maxsize=2)
def world_of(name: str, data: Path | None = None) -> World:
    """Each has the candidates "svd" and "popular", and the logging policies of `real_world`."""
    if name in SHOPS:
        return _shop(name)
    assert data is not None
    return real_world(SETS[name](data / name))


def _shop(name: str) -> World:
    """Clicks follow tastes that no table holds, or else the context and the category."""
    rng = np.random.default_rng(0)
    category, context = np.arange(N_ITEMS) % N_CATEGORIES, rng.normal(size=(N_USERS, 3))
    users = np.c_[np.ones(N_USERS), rng.normal(size=(N_USERS, 3)) if name == "tastes" else context]
    items = rng.normal(0, 0.25, (N_ITEMS, 4))
    items = items if name == "tastes" else items[category]
    rate = expit(users @ items.T + 0.5 * context[:, :1] - 2.8)

    def noisy(spread: float, **rule: float) -> Recommender:
        return Recommender(users, items + rng.normal(0, spread, items.shape), **rule)  # type: ignore[arg-type]

    popular = rate.mean(axis=0)[:, None] + rng.normal(0, 0.002, (N_ITEMS, 1))
    return World(
        lambda user, item: rate[user, item],
        pd.DataFrame({"item_id": range(N_ITEMS), "category": category}),
        context,
        {"svd": noisy(0.1), "popular": Recommender(np.ones((N_USERS, 1)), popular)},
        {"uniform": np.full(N_ITEMS, 1 / N_ITEMS), "old model": noisy(0.4, top_k=50, epsilon=0.2)},
    )


def stated(world: World, logging: str) -> object:
    policy = world.logging[logging]
    return policy.written("ranks") if isinstance(policy, Recommender) else "uniform"


def context_of(log: pd.DataFrame) -> list[str]:
    return list(log.filter(regex=r"^x\d"))
