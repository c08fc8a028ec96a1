"""Two weeks of a generated shop, as its systems would export them, with exact click rates."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

N_USERS, N_ITEMS, N_REQUESTS = 1000, 300, 12_000
N_RETRIEVABLE, POOL_SIZE = 20, 10  # For a user, and in a request.
SEEN = np.array([1.0, 0.7, 0.5])  # How often each slot is looked at. The last one explores.
START, DAYS = pd.Timestamp("2024-03-04"), 14
CATEGORIES = ["bags", "coats", "shirts", "shoes", "socks"]

JOB = """\
# Run it with: obp-mips evaluate --config job.toml
logs = "impressions.csv"
items = "items.csv"
pool = "pools.csv"          # What retrieval handed to the ranker.
request = "request_id"      # The slots of one list share it.
position = "position"
propensity = "propensity"   # The chance that this slot would show this item.
cluster = "user_id"         # One user's visits are not independent.

[events.click]
table = "clicks.csv"
within = "1h"

[logging]                   # How production chose what it showed.
table = "production.csv"
explore_slots = [3]         # The third slot...
epsilon = 1.0               # ...always shows a random item of the pool,
distinct = true             # but never one that is in another slot.

[target]
new_ranker = "new_ranker.csv"
cheapest = "cheapest.csv"
"""


def make_shop(seed: int = 0) -> tuple[dict[str, pd.DataFrame], dict[str, float]]:
    """The tables by name, and each candidate's true lift."""
    rng = np.random.default_rng(seed)
    category, price = rng.integers(len(CATEGORIES), size=N_ITEMS), rng.lognormal(3, 0.5, N_ITEMS)
    retrievable = np.argsort(rng.random((N_USERS, N_ITEMS)))[:, :N_RETRIEVABLE]
    affinity = (rng.normal(0, 0.4, N_ITEMS) + 0.1 * category)[retrievable] + rng.normal(
        0, 0.8, retrievable.shape
    )
    rate = expit(affinity - 2.6)
    scores = {
        "production": (affinity + rng.normal(0, 1.2, retrievable.shape)).round(4),
        "new_ranker": (affinity + rng.normal(0, 0.5, retrievable.shape)).round(4),
        "cheapest": -price.round(4)[retrievable],
    }

    user = rng.integers(N_USERS, size=N_REQUESTS)[:, None]
    pool = np.argsort(rng.random((N_REQUESTS, N_RETRIEVABLE)))[:, :POOL_SIZE]
    ranked = {
        name: np.take_along_axis(pool, np.lexsort((retrievable[user, pool], -score[user, pool])), 1)
        for name, score in scores.items()
    }
    n_slots, drawn = len(SEEN), rng.integers(len(SEEN) - 1, POOL_SIZE, user.shape)
    shown = ranked["production"][:, :n_slots].copy()
    shown[:, -1:] = np.take_along_axis(ranked["production"], drawn, 1)
    propensity = np.append(np.ones(n_slots - 1), 1 / (POOL_SIZE - n_slots + 1))
    lifts = {
        name: (rate[user, ranked[name][:, :n_slots]] @ SEEN).sum()
        / (rate[user, shown] @ SEEN).sum()
        - 1
        for name in ("new_ranker", "cheapest")
    }

    seconds = np.sort(rng.integers(DAYS * 86_400, size=N_REQUESTS)).repeat(n_slots)
    request = np.arange(N_REQUESTS) + 1
    log = pd.DataFrame(
        {
            "timestamp": START + pd.to_timedelta(seconds, "s"),
            "request_id": request.repeat(n_slots),
            "user_id": user.repeat(n_slots),
            "position": np.tile(np.arange(n_slots) + 1, N_REQUESTS),
            "item_id": retrievable[user, shown].ravel(),
            "propensity": np.tile(propensity, N_REQUESTS),
        }
    )
    clicks = log[(rng.random(shown.shape) < rate[user, shown] * SEEN).ravel()]
    later = clicks["timestamp"] + pd.to_timedelta(rng.integers(2, 90, len(clicks)), "s")
    pairs = {"user_id": np.arange(N_USERS).repeat(N_RETRIEVABLE), "item_id": retrievable.ravel()}
    described = {"category": np.take(CATEGORIES, category), "price": price.round(2)}
    tables = {
        "impressions": log,
        "clicks": clicks.assign(timestamp=later)[["timestamp", "user_id", "item_id"]],
        "items": pd.DataFrame({"item_id": range(N_ITEMS), **described}),
        "pools": pd.DataFrame(
            {"request_id": request.repeat(POOL_SIZE), "item_id": retrievable[user, pool].ravel()}
        ),
    }
    return tables | {
        k: pd.DataFrame(pairs | {"score": v.ravel()}) for k, v in scores.items()
    }, lifts
