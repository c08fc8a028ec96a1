"""Candidates that share most of production's output, and are 1% to 5% better or worse."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

import obp_mips as om

from ..recommenders.world import Recommender, World

N_ROUNDS, N_MOVED, EPSILON = 100_000, 10, 0.2
LIFTS = (-0.05, -0.01, 0.01, 0.05)
#: A share of production's choices moves to the best or worst of its own items, or to others.
VARIANTS = ("re-ranked", "new items")
#: How production picks among the old model's best items.
LOGGING = ("evenly", "softmax")


def rows(world: World, variant: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    """Odd seeds withhold the logging policy. `flag` is the width over that of the one by hand."""
    production, rng = _production(world, logging), np.random.default_rng(seed)
    users, n_items = np.arange(len(world.context)), len(world.items)
    anything = world.value(np.full(n_items, 1 / n_items), "ranks")

    def value(policy: pd.Series) -> float:
        own = policy @ world.reward(*map(policy.index.get_level_values, (0, 1))) / len(users)
        return (1 - EPSILON) * own + EPSILON * anything

    logged, candidates = value(production), {}
    for lift in LIFTS:
        other = _moved_to(world, production, variant, is_better=lift > 0)
        if 0 < (share := lift * logged / (value(other) - logged)) < 0.5:
            candidates[f"{lift:+.0%}"] = (production * (1 - share)).add(other * share, fill_value=0)

    log = production.sample(N_ROUNDS, replace=True, weights=production, random_state=rng)
    log = log.index.to_frame(index=False)
    log["item_id"] = log["item_id"].mask(
        rng.random(N_ROUNDS) < EPSILON, rng.integers(n_items, size=N_ROUNDS)
    )

    def chance(policy: pd.Series) -> np.ndarray:
        own = policy.reindex(pd.MultiIndex.from_frame(log[["user", "item_id"]]), fill_value=0)
        return (1 - EPSILON) * own.to_numpy() + EPSILON / n_items

    def served(policy: pd.Series) -> om.Ranked:
        return om.Ranked(policy.rename("probability").reset_index(), epsilon=EPSILON)

    reward = 1 * (rng.random(N_ROUNDS) < world.reward(log["user"], log["item_id"]))
    report = om.evaluate(
        log.assign(click=reward, propensity=chance(production)),
        world.items,
        {name: served(policy) for name, policy in candidates.items()},
        None if seed % 2 else served(production),
        propensity="propensity",
        users=pd.DataFrame(world.context).add_prefix("x").rename_axis("user"),
        estimators="adaptive",
    )
    for name, policy in report.policies.items():
        assert policy.log_only is not None
        paired = by_hand(chance(candidates[name]) / chance(production), reward)
        found = {"adaptive": policy.lift, "log_only": policy.log_only.lift}
        ends = {k: (one.value, one.lower, one.upper) for k, one in found.items()}
        for estimator, (lift, lower, upper) in (ends | {"by hand": paired}).items():
            yield {
                "candidate": name,
                "estimator": estimator,
                "truth": value(candidates[name]) - logged,
                **{"value": lift, "lower": lower, "upper": upper},
                "flag": (upper - lower) / (paired[2] - paired[1]),
            }


def by_hand(weight: np.ndarray, reward: np.ndarray) -> tuple[float, float, float]:
    """The paired estimate of the lift, and the ends of its normal 95% interval."""
    excess = weight - 1
    terms = excess * (reward - np.average(reward, weights=excess**2))
    margin = ndtri(0.975) * terms.std(ddof=1) / np.sqrt(len(terms))
    return terms.mean(), terms.mean() - margin, terms.mean() + margin


def _table(items: np.ndarray, probabilities: np.ndarray | float) -> pd.Series:
    """From a row of items for each user."""
    user = np.arange(len(items)).repeat(items.shape[1])
    index = pd.MultiIndex.from_arrays([user, items.ravel()], names=["user", "item_id"])
    return pd.Series(np.broadcast_to(probabilities, items.shape).ravel(), index)


def _scores(model: Recommender, items: np.ndarray) -> np.ndarray:
    return np.einsum("ud,uid->ui", model.users, model.items[items])


def _production(world: World, logging: str) -> pd.Series:
    old = world.logging["old model"]
    assert isinstance(old, Recommender)
    scores = _scores(old, items := old.shown("ranks"))
    sharpness = 1 / scores.std(axis=1, keepdims=True) if logging == "softmax" else 0
    return _table(items, softmax(sharpness * scores, axis=1))


def _moved_to(world: World, production: pd.Series, variant: str, is_better: bool) -> pd.Series:
    """Within production's list, in proportion to its own chances; or beyond it, evenly."""
    new, n_users = world.candidates["svd"], len(world.context)
    if variant == "new items":
        drawn = np.random.default_rng(0).integers(len(world.items), size=(n_users, 1))
        others = (drawn + np.arange(N_MOVED)) % len(world.items)
        return _table(new.best("ranks")[:, :N_MOVED] if is_better else others, 1 / N_MOVED)
    items = production.index.get_level_values(1).to_numpy().reshape(n_users, -1)
    ranks = np.argsort(np.argsort(_scores(new, items) * (-1 if is_better else 1)))
    kept = production.to_numpy().reshape(items.shape) * (ranks < N_MOVED)
    return _table(items, kept / kept.sum(axis=1, keepdims=True))
