"""The shop of `benchmarks.production`, with retrieval and stock.

Each night it retrieves a pool for each user, from the items then in stock. A ranker that is
retrained weekly fills five slots from it. A tenth of the items arrive late, and a tenth sell out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om
from obp_mips.policies.without_replacement import slot_probabilities

from ..production.shop import N_WEEKS, RETRAINED_SHARE, START, WEEK, Shop
from ..recommenders.world import Recommender

N_SLOTS, POOL_SIZE, N_RETRIEVED, EXPLORED = 5, 40, 80, 3
DAY, N_DAYS = 86_400, 7 * N_WEEKS
EXAMINATION = 1 / np.sqrt(np.arange(1, N_SLOTS + 1))
TEMPERATURE = 1.0  # Of scores with a standard deviation of 1 for each user.
#: Production's rules, as `Ranked` takes them.
RULES: dict[str, dict[str, Any]] = {
    "one slot": {"epsilon": 1, "explore_slots": [EXPLORED], "distinct": True},
    "softmax": {"temperature": TEMPERATURE, "distinct": True},
    "none": {},
}


@dataclass(frozen=True)
class Requests:
    """Items are known by their place among the user's `retrieved`."""

    user: np.ndarray
    second: np.ndarray
    pool: np.ndarray  # Whether each is in the request's pool.
    offer: np.ndarray  # And still in stock.

    @property
    def day(self) -> np.ndarray:
        return self.second // DAY


@dataclass(frozen=True)
class Served:
    """By request and slot. `probs` has the chance of each retrieved item there."""

    requests: Requests
    shown: np.ndarray
    probs: np.ndarray


class World:
    def __init__(self, shop: Shop) -> None:
        self.shop, rng, n_items = shop, np.random.default_rng(1), len(shop.items)
        self.retrieved = shop.model(shop.history, 8).best("ranks")[:, :N_RETRIEVED]
        self.appeal = np.take_along_axis(shop.appeal, self.retrieved, 1)
        fate, moment = rng.random(n_items), rng.integers(N_DAYS * DAY, size=n_items)
        self._first, self._end = (
            np.where(fate < 0.1, moment, np.nan),
            np.where(fate > 0.9, moment, np.nan),
        )
        since, until = (
            (START + pd.to_timedelta(moment, "s")).where(~np.isnan(own))
            for own in (self._first, self._end)
        )
        self.items = shop.items.assign(available_from=since, available_until=until)
        self.production = np.array([self._retrained(rng) for _ in range(N_WEEKS)])

    def _retrained(self, rng: np.random.Generator) -> np.ndarray:
        own = self.shop.history.copy()
        own.data *= rng.random(own.nnz) < RETRAINED_SHARE
        return self.scores(self.shop.model(own, 4))

    def scores(self, model: Recommender) -> np.ndarray:
        scores = np.einsum("ud,uid->ui", model.users, model.items[self.retrieved])
        scores = (scores - scores.mean(1, keepdims=True)) / (scores.std(1, keepdims=True) + 1e-30)
        return (scores + 1e-3 * np.random.default_rng(0).normal(size=scores.shape)).astype(
            np.float32
        )

    @cached_property
    def candidates(self) -> dict[str, np.ndarray]:
        """Scores that re-rank the pool."""
        shop, counts = self.shop, self.shop.items[["popularity"]].to_numpy()
        svd, noise = (
            self.scores(shop.svd),
            np.random.default_rng(2).normal(size=self.retrieved.shape),
        )
        return {
            "svd": svd,
            "noisy svd": svd + noise,
            "rare": self.scores(replace(shop.svd, items=shop.svd.items / (counts + 2))),
            "popular": self.scores(Recommender(np.ones((len(shop.users), 1)), counts)),
            "random": noise,
        }

    def in_stock(self, items: np.ndarray, second: np.ndarray) -> np.ndarray:
        return ~(second[:, None] < self._first[items]) & ~(second[:, None] >= self._end[items])

    def requests(self, n_requests: int, rng: np.random.Generator) -> Requests:
        user = rng.choice(len(self.retrieved), n_requests, p=self.shop.visits)
        second = rng.integers(N_DAYS * DAY, size=n_requests)
        n_retrieved = self.retrieved.shape[1]
        own, nights = pd.factorize(user * N_DAYS + second // DAY)
        merit = rng.gumbel(size=(len(nights), n_retrieved)) - np.arange(n_retrieved) / 20
        is_there = self.in_stock(self.retrieved[nights // N_DAYS], nights % N_DAYS * DAY)
        pool = (_ranks(np.where(is_there, merit, -np.inf)) < POOL_SIZE) & is_there
        return Requests(
            user, second, pool[own], pool[own] & self.in_stock(self.retrieved[user], second)
        )

    def ranked(self, requests: Requests, weeks: np.ndarray | None = None) -> np.ndarray:
        """Production's scores in each request."""
        return self.production[requests.day // 7 if weeks is None else weeks, requests.user]

    def serve(
        self, requests: Requests, scores: np.ndarray, way: str, rng: np.random.Generator
    ) -> Served:
        scores = np.where(requests.offer, scores.astype(float), -np.inf)
        order = np.argsort(-scores, axis=1, kind="stable")
        shown = order[:, :N_SLOTS].copy()
        probs = np.eye(scores.shape[1])[shown]
        if way == "one slot":
            free = requests.offer & ~np.delete(probs, EXPLORED - 1, axis=1).any(axis=1)
            probs[:, EXPLORED - 1] = free / free.sum(axis=1, keepdims=True)
            shown[:, EXPLORED - 1] = np.argmax(free * rng.random(free.shape), axis=1)
        elif way == "softmax":
            shown = np.argsort(-scores / TEMPERATURE - rng.gumbel(size=scores.shape), axis=1)[
                :, :N_SLOTS
            ]
            logits = np.take_along_axis(scores, order, 1) / TEMPERATURE
            request, rank = np.nonzero(np.isfinite(logits))
            starts, probs = np.append(0, requests.offer.sum(axis=1).cumsum()), 0 * probs
            probs[request, :, order[request, rank]] = slot_probabilities(
                starts, logits[request, rank], N_SLOTS
            )
        return Served(requests, shown, probs)

    def value(self, served: Served) -> float:
        """The click rate in these requests."""
        return float(
            np.einsum("rki,ri,k->", served.probs, self.appeal[served.requests.user], EXAMINATION)
            / served.shown.size
        )

    def log(self, served: Served, rng: np.random.Generator) -> pd.DataFrame:
        request, slot = np.divmod(np.arange(served.shown.size), N_SLOTS)
        user, place = served.requests.user[request], served.shown.ravel()
        time = START + pd.to_timedelta(served.requests.second[request], "s")
        columns = {
            **{"timestamp": time, "date": time.normalize(), "request": request, "user_id": user},
            **{"position": slot + 1, "item_id": self.retrieved[user, place]},
            "click": 1 * (rng.random(len(slot)) < EXAMINATION[slot] * self.appeal[user, place]),
            "propensity": served.probs[request, slot, place],
        }
        return pd.DataFrame(columns)

    def pools(self, requests: Requests) -> pd.DataFrame:
        first = np.flatnonzero(~pd.Index(requests.user * N_DAYS + requests.day).duplicated())
        row, place = np.nonzero(requests.pool[first])
        user, date = (
            requests.user[first][row],
            START + pd.to_timedelta(requests.day[first][row], "D"),
        )
        return pd.DataFrame({"user_id": user, "date": date, "item_id": self.retrieved[user, place]})

    def table(self, scores: np.ndarray) -> pd.DataFrame:
        user = np.repeat(np.arange(len(scores)), scores.shape[1])
        return pd.DataFrame(
            {"user_id": user, "item_id": self.retrieved.ravel(), "score": scores.ravel()}
        )

    def stated(self, **rule: Any) -> om.Ranked:
        weeks = enumerate(map(self.table, self.production))
        return om.Ranked(
            pd.concat(t.assign(valid_from=START + week * WEEK) for week, t in weeks), **rule
        )


def _ranks(merit: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(-merit, axis=1), axis=1)
