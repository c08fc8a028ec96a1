"""A generated shop whose recommenders know more than its item table, with exact click rates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

TOP_K, EPSILON, N_RANKS = 10, 0.2, 30
CATEGORIES = ["bags", "coats", "shirts", "shoes", "socks"]
TAGS = ["eco", "new", "sale"]


@dataclass(frozen=True)
class Shop:
    """Each policy shows one of its `TOP_K` best. Production also explores, in a share `EPSILON`."""

    logs: pd.DataFrame
    items: pd.DataFrame
    lists: dict[str, pd.DataFrame]
    click_rates: dict[str, float]


def make_shop(
    n_users: int = 400, n_items: int = 600, n_rounds: int = 50_000, seed: int = 0
) -> Shop:
    rng = np.random.default_rng(seed)
    category, has_tag = rng.integers(len(CATEGORIES), size=n_items), rng.random((n_items, 3)) < 0.3
    appeal = rng.normal(0, 0.3, n_items) + 0.15 * category + 0.3 * has_tag[:, TAGS.index("sale")]
    taste = rng.normal(0, 0.35, (n_users, 6)) @ rng.normal(size=(6, n_items))
    rate = expit(appeal + taste - 4)
    scores = {
        "production": appeal + taste + rng.normal(0, 1.5, rate.shape),
        "two_tower": appeal + taste + rng.normal(0, 0.5, rate.shape),
        "bestsellers": np.broadcast_to(rate.mean(axis=0), rate.shape),
    }
    best = {name: np.argsort(-score, axis=1)[:, :N_RANKS] for name, score in scores.items()}
    rates = {name: np.take_along_axis(rate, top[:, :TOP_K], 1).mean() for name, top in best.items()}
    rates["production"] = (1 - EPSILON) * rates["production"] + EPSILON * rate.mean()

    user = rng.integers(n_users, size=n_rounds)
    item = best["production"][user, rng.integers(TOP_K, size=n_rounds)]
    item = np.where(rng.random(n_rounds) < EPSILON, rng.integers(n_items, size=n_rounds), item)
    logs = {"user_id": user, "item_id": item, "click": rng.binomial(1, rate[user, item])}
    items = {
        "item_id": range(n_items),
        "category": np.take(CATEGORIES, category),
        "tags": ["|".join(np.compress(row, TAGS)) for row in has_tag],
    }
    owner, place = np.divmod(np.arange(n_users * N_RANKS), N_RANKS)
    lists = {
        name: pd.DataFrame({"user_id": owner, "item_id": top.ravel(), "rank": place + 1})
        for name, top in best.items()
    }
    lists["bestsellers"] = lists["bestsellers"][:N_RANKS].drop(columns="user_id")
    return Shop(pd.DataFrame(logs), pd.DataFrame(items), lists, rates)
