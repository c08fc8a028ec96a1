"""A small shop over four weeks, and a plain way to work out what a policy shows in each round."""

import numpy as np
import pandas as pd

import obp_mips as om

N_USERS, N_ITEMS, START = 40, 30, pd.Timestamp("2024-03-04")
DAY = pd.Timedelta("1D")
_rng = np.random.default_rng(0)
USERS, VECTORS = _rng.normal(size=(N_USERS, 3)), _rng.normal(size=(N_ITEMS, 3))
SCORE = USERS @ VECTORS.T
RATE = 0.3 / (1 + np.exp(1 - SCORE))
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 3})


def make_log(n=600, seed=0, n_days=28, rate=RATE):
    """Uniform, and in no order of time."""
    rng = np.random.default_rng(seed)
    user, item = rng.integers(rate.shape[0], size=n), rng.integers(rate.shape[1], size=n)
    time = START + pd.to_timedelta(rng.integers(n_days * 24, size=n), "h")
    click = 1 * (rng.random(n) < rate[user, item])
    return pd.DataFrame({"timestamp": time, "user_id": user, "item_id": item, "click": click})


def scored(score, **more):
    user, item = np.nonzero(np.isfinite(score))
    return pd.DataFrame({"user_id": user, "item_id": item, "score": score[user, item], **more})


def vectors(name, values, **more):
    return pd.DataFrame({name: range(len(values)), "vector": list(values), **more})


def served(score, skipped=(), slot=None, top_k=None, epsilon=0.0, temperature=None):
    """One round's probabilities."""
    left = [item for item in range(len(score)) if item not in skipped]
    best = sorted((item for item in left if np.isfinite(score[item])), key=lambda a: -score[a])
    among = best[:top_k] if top_k or temperature else [best[slot or 0]]
    odds = np.exp(score[among] / temperature) if temperature else np.ones(len(among))
    probs = np.zeros(len(score))
    probs[among] = (1 - epsilon) * odds / odds.sum()
    probs[left] += epsilon / len(left)
    return probs


def by_round(probs):
    """A table of probabilities, keyed by the log's column `round`."""
    number, item = np.nonzero(probs)
    return pd.DataFrame({"round": number, "item_id": item, "probability": probs[number, item]})


def run(log, target, logging="uniform", **options):
    return om.evaluate(log, ITEMS, {"new": target}, logging, **{"estimators": ["ips"]} | options)


def ips(log, probs):
    return np.mean(probs[np.arange(len(log)), log["item_id"]] * N_ITEMS * log["click"])


def value(report):
    return report.policies["new"].value
