"""A small shop with pools and stock, and what a policy shows in a request, by enumeration."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd

from .weeks import DAY, START

N_USERS, N_ITEMS, N_SLOTS = 6, 12, 3
_rng = np.random.default_rng(0)
USERS, VECTORS = _rng.normal(size=(N_USERS, 3)), _rng.normal(size=(N_ITEMS, 3))
SCORE, POPULARITY = USERS @ VECTORS.T, _rng.normal(size=N_ITEMS)
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 3})
FIRST_DAY, LAST_DAY = {0: 3, 5: 6}, {1: 5, 7: 2}  # Of the items that come or go.
STOCKED = ITEMS.assign(
    available_from=START + ITEMS["item_id"].map(FIRST_DAY) * DAY,
    available_until=START + (ITEMS["item_id"].map(LAST_DAY) + 1) * DAY,
)


def in_stock(day):
    return [a for a in range(N_ITEMS) if FIRST_DAY.get(a, 0) <= day <= LAST_DAY.get(a, 99)]


def make_requests(n=40, seed=0, size=8):
    """A row for each request, whose items are a random draw from its pool, as far as in stock."""
    rng, rows = np.random.default_rng(seed), []
    for request in range(n):
        day, pool = rng.integers(8), rng.permutation(N_ITEMS)[:size]
        shown = rng.choice(np.intersect1d(pool, in_stock(day)), N_SLOTS, replace=False)
        rows.append((request, rng.integers(N_USERS), day, START + day * DAY, pool, shown))
    return pd.DataFrame(rows, columns=["request", "user_id", "d", "timestamp", "pool", "item_id"])


def by_slot(requests, seed=0):
    log = requests.explode("item_id", ignore_index=True).astype({"item_id": int})
    click = 1 * (np.random.default_rng(seed).random(len(log)) < 0.4)
    return log.assign(position=log.groupby("request").cumcount() + 1, click=click)


def _lists(best, odds, distinct):
    """Every list of the slots' own items, with its probability."""
    if odds is None:
        return {tuple(best[:N_SLOTS]): 1.0}
    if not distinct:
        lists = itertools.product(best, repeat=N_SLOTS)
        return {own: np.prod([odds[a] / sum(odds[b] for b in best) for a in own]) for own in lists}
    return {
        own: np.prod(
            [odds[a] / sum(odds[b] for b in best if b not in own[:k]) for k, a in enumerate(own)]
        )
        for own in itertools.permutations(best, N_SLOTS)
    }


def shown(
    score, offer, top_k=None, epsilon=0.0, temperature=None, explore_slots=None, distinct=False
):
    """`(slots, items)`, from every list that can come out."""
    best = sorted((a for a in offer if np.isfinite(score[a])), key=lambda a: -score[a])[:top_k]
    odds = np.exp(score / temperature) if temperature else np.ones(N_ITEMS) if top_k else None
    chance = [epsilon * (explore_slots is None or k + 1 in explore_slots) for k in range(N_SLOTS)]
    kept = Counter()
    for own, p in _lists(best, odds, distinct).items():
        for coins in itertools.product([False, True], repeat=N_SLOTS):
            q = np.prod([c if coin else 1 - c for c, coin in zip(chance, coins, strict=True)])
            kept[tuple(None if coin else a for a, coin in zip(own, coins, strict=True))] += p * q
    probs = np.zeros((N_SLOTS, N_ITEMS))
    for own, p in kept.items():
        free = [a for a in offer if not (distinct and a in own)]
        for slot, item in enumerate(own):
            probs[slot, free if item is None else item] += p / (len(free) if item is None else 1)
    return probs
