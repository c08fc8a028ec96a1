"""Generated worlds: those in which features explain the reward, and a trap in which they do not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from .world import Recommender, World

N_USERS = 1000


def features_world(n_items: int, seed: int) -> World:
    """Clicks follow a category, a price and a short vector, each matched to the user's context.

    Twelve more columns mean nothing, so nearly every item is alone in its features. Candidates
    rank by the truth plus noise, and the last prefers the worst items.
    """
    rng = np.random.default_rng([seed, n_items])
    x = np.c_[np.ones(N_USERS), rng.normal(size=(N_USERS, 4))]
    category, price = rng.integers(12, size=n_items), rng.lognormal(3, 0.7, n_items)
    style, on_sale = rng.normal(size=(n_items, 6)), rng.random(n_items) < 0.2
    appeal = rng.normal(0, [0.4, 0.2, 0.2, 0.2, 0.2], (12, 5))[category]
    appeal += style @ rng.normal(0, 0.05, (6, 5))
    appeal[:, 0] += 0.4 * on_sale - 0.3 * (np.log(price) - 3)
    items = pd.DataFrame(
        {
            "item_id": range(n_items),
            "category": np.char.add("c", category.astype(str)),
            "price": price,
        }
    ).assign(on_sale=on_sale, style=list(style))
    for name in "abcdefghijkl":
        items[f"idle_{name}"] = rng.integers(rng.integers(2, 9), size=n_items)

    def candidate(sign: float, noise: float) -> Recommender:
        users, vectors = rng.normal(0, noise / 4, (N_USERS, 16)), rng.normal(size=(n_items, 16))
        return Recommender(np.hstack([sign * x, users]), np.hstack([appeal, vectors]))

    def reward(user: np.ndarray, item: np.ndarray) -> np.ndarray:
        return expit(np.einsum("...k,...k->...", x[user], appeal[item]) + 0.3 * x[user, 1] - 3.2)

    candidates = {f"noise {noise:g}": candidate(1, noise) for noise in (0.5, 1, 2, 3)}
    popularity = rng.lognormal(0, 1, n_items)
    logging = {
        "uniform": np.full(n_items, 1 / n_items),
        "popularity": popularity / popularity.sum(),
    }
    return World(reward, items, x[:, 1:], candidates | {"contrary": candidate(-1, 1)}, logging)


def trap_world(seed: int, n_items: int = 20_000) -> World:
    """Production shows its own best item in 90% of rounds. A better candidate picks other items.

    Each sees the true tastes through its own noise. The category says little.
    """
    rng, n_users = np.random.default_rng([seed, 1]), 2 * N_USERS
    tastes, vectors = rng.normal(0, 0.25, (n_users, 16)), rng.normal(size=(n_items, 16))
    category = (vectors[:, :4] + 2 * rng.normal(size=(n_items, 4)) > 0) @ 2 ** np.arange(4)

    def ranker(noise: float, epsilon: float) -> Recommender:
        users, items = (v + noise * v.std() * rng.normal(size=v.shape) for v in (tastes, vectors))
        return Recommender(users, items, top_k=1, epsilon=epsilon, n_ranks=20)

    def reward(user: np.ndarray, item: np.ndarray) -> np.ndarray:
        return expit(0.7 * np.einsum("...k,...k->...", tastes[user], vectors[item]) - 3.5)

    items = pd.DataFrame({"item_id": range(n_items), "category_id": category})
    context = tastes[:, :2] + rng.normal(0, 0.25, (n_users, 2))
    return World(
        reward, items, context, {"new": ranker(0.73, 0)}, {"production": ranker(0.95, 0.1)}
    )


def with_revenue(world: World) -> World:
    """Half of the clicks lead to an order, whose worth depends on the item and is skewed."""
    price = np.random.default_rng(0).lognormal(3, 0.6, len(world.items))

    def draw(rng: np.random.Generator, mean: np.ndarray, item: np.ndarray) -> np.ndarray:
        ordered = rng.random(len(item)) < mean / price[item]
        return ordered * price[item] * rng.lognormal(-0.5, 1, len(item))

    return replace(world, reward=lambda u, a: world.reward(u, a) * price[a] / 2, draw=draw)


def with_ratings(world: World) -> World:
    """A reward that is seldom 0, and so is modelled as it is."""
    return replace(
        world,
        reward=lambda user, item: 2 + 3.0 * world.reward(user, item),
        draw=lambda rng, mean, _: rng.normal(mean, 0.7),
    )
