"""A shop that retrains its recommender each week, and the logs that it makes.

Half of each user's real interactions are the history that models are trained on. The other half
sets the items' appeal, and a click is a slot's examination times that.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import obp_mips as om

from ..recommenders.interactions import Interactions
from ..recommenders.real import MAX_USERS, N_CONTEXT, factors, halves
from ..recommenders.world import Recommender

START, WEEK, N_WEEKS = pd.Timestamp("2024-03-04"), pd.Timedelta("7D"), 4
APPEAL, N_RANKS = 0.5, 100
RETRAINED_SHARE = 0.9  # Of the history, for each version of production.


@dataclass(frozen=True)
class Serving:
    """One slot shows one of the `top_k`. Several show the best in order."""

    n_slots: int
    top_k: int | None
    epsilon: float

    @property
    def examination(self) -> np.ndarray:
        return 1 / np.sqrt(np.arange(1, self.n_slots + 1))


SERVINGS = {
    "uniform": Serving(1, 1, 1.0),
    "one of 50": Serving(1, 50, 0.2),
    "lists": Serving(5, None, 0.2),
    "lists, no exploration": Serving(5, None, 0.0),
}


def table_of(best: np.ndarray) -> pd.DataFrame:
    """From a row of items for each user, with -1 past the end of a short list."""
    user, rank = np.nonzero(best >= 0)
    return pd.DataFrame({"user_id": user, "item_id": best[user, rank], "rank": rank})


def versions_of(weeks: np.ndarray, first: int = 0) -> pd.DataFrame:
    dated = enumerate(map(table_of, weeks), first)
    return pd.concat(table.assign(valid_from=START + week * WEEK) for week, table in dated)


class Shop:
    def __init__(self, interactions: Interactions, seed: int = 0) -> None:
        (had, features), self._rng = interactions, np.random.default_rng(seed)
        self.history, later = halves(had, self._rng)
        active = np.flatnonzero(had.getnnz(axis=1) > 1)
        self.users = np.sort(self._rng.permutation(active)[:MAX_USERS])
        self.appeal = APPEAL * later[self.users].toarray().astype(np.float32)
        self.rank = max(2, min(32, had.shape[1] // 8))
        visits = self._rng.lognormal(size=len(self.users))  # Some users come far more often.
        self.visits, counts = visits / visits.sum(), np.ravel(self.history.sum(axis=0))
        self.items = features.assign(item_id=range(len(counts)), popularity=counts)
        self.svd = self.model(self.history)
        context = pd.DataFrame(self.svd.users[:, :N_CONTEXT]).add_prefix("x")
        self.context = context.rename_axis("user_id")

    def model(self, interactions: sparse.csr_matrix, rank: int = 0) -> Recommender:
        """A truncated SVD, whose lists skip the history."""
        users, items = factors(interactions, rank or self.rank)
        items = items + 1e-6 * items.std() * np.random.default_rng(0).normal(size=items.shape)
        return Recommender(users[self.users], items, seen=self.history[self.users], n_ranks=N_RANKS)

    def clicks(self, log: pd.DataFrame) -> sparse.csr_matrix:
        clicked = log[log["click"] > 0]
        pairs = self.users[clicked["user_id"]], clicked["item_id"]
        return sparse.csr_matrix((np.ones(len(clicked)), pairs), self.history.shape).sign()

    @cached_property
    def production(self) -> np.ndarray:
        """Its lists, by week and user."""
        weeks = []
        for _ in range(N_WEEKS):
            own = self.history.copy()
            own.data *= self._rng.random(own.nnz) < RETRAINED_SHARE
            weeks.append(self.model(own, 4).best("ranks"))
        return np.array(weeks)

    def stated(self, serving: Serving) -> Any:
        if serving.epsilon == 1:
            return "uniform"
        return om.Ranked(versions_of(self.production), serving.top_k, serving.epsilon)

    def log(self, serving: Serving, n_rounds: int, seed: int) -> pd.DataFrame:
        """In no order of time. `expected` is production's click rate in that round."""
        rng, n_items = np.random.default_rng([seed, n_rounds]), len(self.items)
        request, slot = np.divmod(np.arange(n_rounds), serving.n_slots)
        user = rng.choice(len(self.users), request[-1] + 1, p=self.visits)[request]
        second = rng.integers(N_WEEKS * WEEK.total_seconds(), size=request[-1] + 1)[request]
        week = (second // WEEK.total_seconds()).astype(int)
        ranks = np.arange(serving.top_k)[None] if serving.top_k else slot[:, None]
        among = self.production[week[:, None], user[:, None], ranks]
        item = among[np.arange(n_rounds), rng.integers(among.shape[1], size=n_rounds)]
        is_random, seen = rng.random(n_rounds) < serving.epsilon, serving.examination[slot]
        item = np.where(is_random, rng.integers(n_items, size=n_rounds), item)

        def mixed(own: np.ndarray, at_random: Any) -> np.ndarray:
            return (1 - serving.epsilon) * own.mean(axis=1) + serving.epsilon * at_random

        columns = {
            "timestamp": START + pd.to_timedelta(second, "s"),
            **{"request": request, "position": slot + 1, "user_id": user, "item_id": item},
            "click": 1 * (rng.random(n_rounds) < seen * self.appeal[user, item]),
            "propensity": mixed(among == item[:, None], 1 / n_items),
            "expected": seen * mixed(self.appeal[user[:, None], among], self.appeal.mean(1)[user]),
        }
        return pd.DataFrame(columns)

    def values(
        self, log: pd.DataFrame, lists: np.ndarray, serving: Serving, top_k: int | None
    ) -> np.ndarray:
        """A candidate's click rate in each round, given its list there."""
        user, slot = log["user_id"].to_numpy(), log["position"].to_numpy() - 1
        among = lists[:, :top_k] if top_k else np.take_along_axis(lists, slot[:, None], 1)
        return serving.examination[slot] * self.appeal[user[:, None], among].mean(axis=1)
