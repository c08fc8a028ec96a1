"""A shop with one slot, whose ranker explores, and in which every value is exact."""

import numpy as np
import pandas as pd

import obp_mips as om

N_USERS, N_ITEMS, TOP_K, EPSILON = 100, 30, 3, 0.4
_rng = np.random.default_rng(0)
LIKING = _rng.normal(size=(N_USERS, N_ITEMS))
RATE = 1 / (1 + np.exp(2 - 1.5 * LIKING))
OLD, NEW = (LIKING + spread * _rng.normal(size=LIKING.shape) for spread in (1.5, 0.5))
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "price": np.linspace(5, 50, N_ITEMS).round()})


def table(values, name="score"):
    user, item = np.divmod(np.arange(values.size), N_ITEMS)
    return pd.DataFrame({"user_id": user, "item_id": item, name: values.ravel()})


def chances(score, epsilon=0.0, top_k=TOP_K):
    return (1 - epsilon) * ((-score).argsort().argsort() < top_k) / top_k + epsilon / N_ITEMS


def lift(score, epsilon=0.0):
    return ((chances(score, epsilon) - chances(OLD, EPSILON)) * RATE).sum() / N_USERS


def ranked(score, epsilon=0.0):
    return om.Ranked(table(score), TOP_K, epsilon)


def make_log(n=10_000, seed=0):
    rng, shown = np.random.default_rng(seed), chances(OLD, EPSILON)
    user = rng.integers(N_USERS, size=n)
    item = (rng.random((n, 1)) > shown.cumsum(axis=1)[user]).sum(axis=1).clip(max=N_ITEMS - 1)
    log = pd.DataFrame({"user_id": user, "item_id": item, "propensity": shown[user, item]})
    log["click"] = 1 * (rng.random(n) < RATE[user, item])
    return log.assign(revenue=log["click"] * ITEMS["price"].to_numpy()[item])


LOG, PRODUCTION = make_log(), ranked(OLD, EPSILON)


def run(targets, log=LOG, logging=PRODUCTION, estimators="snips", **options):
    return om.evaluate(log, ITEMS, targets, logging, estimators=estimators, **options)


def text_of(report):
    return " ".join(str(report).split())
