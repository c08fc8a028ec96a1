"""Two weeks of a generated shop, as its systems would export them, with exact click rates."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

N_USERS, N_ITEMS, N_REQUESTS = 1000, 300, 12_000
N_RETRIEVABLE, POOL_SIZE = 20, 10  # For a user, and in a request.
EXAMINED = np.array([1.0, 0.7, 0.5])  # How often each slot is looked at. The last one explores.
N_SLOTS = len(EXAMINED)
START = pd.Timestamp("2024-03-04")
DAYS = 14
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
    """Return the tables by name, and each candidate's true lift."""
    rng = np.random.default_rng(seed)
    category = rng.integers(len(CATEGORIES), size=N_ITEMS)
    price = rng.lognormal(3, 0.5, N_ITEMS)
    # These are (users, retrievable items). Pools and lists hold places in their second axis.
    retrievable = np.argsort(rng.random((N_USERS, N_ITEMS)))[:, :N_RETRIEVABLE]
    appeal = (rng.normal(0, 0.4, N_ITEMS) + 0.1 * category)[retrievable]
    affinity = appeal + rng.normal(0, 0.8, retrievable.shape)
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
    shown = _served(rng, ranked["production"])

    def expected_clicks(lists: np.ndarray) -> float:
        return (rate[user, lists[:, :N_SLOTS]] @ EXAMINED).sum()

    candidates = ("new_ranker", "cheapest")
    lifts = {k: expected_clicks(ranked[k]) / expected_clicks(shown) - 1 for k in candidates}

    log = _impressions(rng, user, retrievable[user, shown])
    features = {"category": np.take(CATEGORIES, category), "price": price.round(2)}
    tables = {
        "impressions": log,
        "clicks": _clicks(rng, log, rate[user, shown] * EXAMINED),
        "items": pd.DataFrame({"item_id": range(N_ITEMS), **features}),
        "pools": _item_rows("request_id", np.arange(N_REQUESTS) + 1, retrievable[user, pool]),
    }
    pairs = _item_rows("user_id", np.arange(N_USERS), retrievable)
    tables |= {name: pairs.assign(score=score.ravel()) for name, score in scores.items()}
    return tables, lifts


def _served(rng: np.random.Generator, ranked: np.ndarray) -> np.ndarray:
    """Fill each request's slots from the top, but the last with any of the remaining items."""
    shown = ranked[:, :N_SLOTS].copy()
    drawn = rng.integers(N_SLOTS - 1, POOL_SIZE, (N_REQUESTS, 1))
    shown[:, -1:] = np.take_along_axis(ranked, drawn, 1)
    return shown


def _impressions(rng: np.random.Generator, user: np.ndarray, items: np.ndarray) -> pd.DataFrame:
    """Return the log of the `(requests, slots)` items that were shown, at random times."""
    seconds = np.sort(rng.integers(DAYS * 86_400, size=N_REQUESTS)).repeat(N_SLOTS)
    propensity = np.append(np.ones(N_SLOTS - 1), 1 / (POOL_SIZE - N_SLOTS + 1))
    return pd.DataFrame(
        {
            "timestamp": START + pd.to_timedelta(seconds, "s"),
            "request_id": (np.arange(N_REQUESTS) + 1).repeat(N_SLOTS),
            "user_id": user.repeat(N_SLOTS),
            "position": np.tile(np.arange(N_SLOTS) + 1, N_REQUESTS),
            "item_id": items.ravel(),
            "propensity": np.tile(propensity, N_REQUESTS),
        }
    )


def _clicks(rng: np.random.Generator, log: pd.DataFrame, rate: np.ndarray) -> pd.DataFrame:
    """Draw the impressions that are clicked, each a little after it was shown."""
    clicks = log[(rng.random(rate.shape) < rate).ravel()]
    later = clicks["timestamp"] + pd.to_timedelta(rng.integers(2, 90, len(clicks)), "s")
    return clicks.assign(timestamp=later)[["timestamp", "user_id", "item_id"]]


def _item_rows(key: str, keys: np.ndarray, items: np.ndarray) -> pd.DataFrame:
    """Return a row for each of the `(keys, k)` items."""
    return pd.DataFrame({key: keys.repeat(items.shape[1]), "item_id": items.ravel()})
