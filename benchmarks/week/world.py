"""One slot over the most popular items of a real set, where every value is exact."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..production.shop import Shop, table_of

N_ITEMS, TOP_K, N_RANKS = 300, 10, 50


class World:
    """Production is uniform. Items are known by their place among the popular ones."""

    def __init__(self, shop: Shop) -> None:
        items = np.argsort(-shop.items["popularity"].to_numpy(), kind="stable")[:N_ITEMS]
        self.items = shop.items.iloc[items].assign(item_id=range(len(items)))
        self.shop, self.appeal = shop, shop.appeal[:, items].astype(float)
        svd = replace(shop.svd, items=shop.svd.items[items])
        score = svd.users @ svd.items.T
        score = score / (score.std(axis=1, keepdims=True) + 1e-30)
        # Like the real models, it passes over what a user already has.
        self.score = np.where(shop.history[shop.users][:, items].toarray() > 0, -3.0, score)
        self.logged = float(self.appeal.mean(axis=1) @ shop.visits)

    def noise(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).normal(size=self.score.shape)

    def log(self, n_rounds: int, rng: np.random.Generator) -> pd.DataFrame:
        user = rng.choice(len(self.appeal), n_rounds, p=self.shop.visits)
        item = rng.integers(len(self.items), size=n_rounds)
        click = rng.random(n_rounds) < self.appeal[user, item]
        return pd.DataFrame({"user_id": user, "item_id": item, "click": 1 * click})

    def ranked(self, score: np.ndarray) -> tuple[om.Ranked, float]:
        """The policy that shows one of its best, and its lift as a share."""
        best = np.argsort(-score, axis=1, kind="stable")[:, :N_RANKS]
        value = np.take_along_axis(self.appeal, best[:, :TOP_K], 1).mean(axis=1) @ self.shop.visits
        return om.Ranked(table_of(best), TOP_K), float(value / self.logged - 1)

    def with_lift(self, lift: float, seed: int) -> pd.DataFrame:
        """A mixture of a good fifth of the items and a poor one, with just this lift."""
        rates = self.shop.visits @ self.appeal
        places = rates.argsort().argsort() / len(rates)
        noise = np.random.default_rng(seed).normal(size=len(rates))
        for spread in (0.3, 0.1, 0):  # The fifths must differ by enough for the lift.
            poor, *_, good = np.array_split(np.argsort(places + spread * noise), 5)
            low, high = rates[poor].mean(), rates[good].mean()
            if 0 <= (share := ((1 + lift) * self.logged - low) / (high - low)) <= 1:
                break
        chances = np.repeat([(1 - share) / len(poor), share / len(good)], [len(poor), len(good)])
        return pd.DataFrame({"item_id": [*poor, *good], "probability": chances})

    def evaluate(self, log: pd.DataFrame, targets: dict[str, Any], **options: Any) -> om.Report:
        options = {"users": self.shop.context, "estimators": "adaptive"} | options
        return om.evaluate(log, self.items, targets, "uniform", **options)
