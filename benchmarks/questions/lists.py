"""Lists of five, clicked by the position-based model, by a cascade, or unevenly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..recommenders.world import Recommender, World
from .worlds import context_of

N_SLOTS, N_LISTS, EPSILON = 5, 6000, 0.5
EXAMINATION = 1 / np.sqrt(np.arange(1, N_SLOTS + 1))
CLICKS = ("position", "cascade", "uneven")


def chances(world: World, clicks: str, user: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Of a click in each slot, if the user is still there. Real interactions are 0 or 1."""
    appeal = np.minimum(world.reward(user[:, None], items), 0.5)
    if clicks == "uneven":  # Half of the items are noticed in any slot, and half only at the top.
        return appeal * np.where(items % 2, 1, EXAMINATION**4)
    return appeal * (EXAMINATION if clicks == "position" else 1)


def value(world: World, clicks: str, candidate: str) -> float:
    """Per list."""
    items = world.candidates[candidate].best("ranks")[:, :N_SLOTS]
    found = chances(world, clicks, np.arange(len(items)), items)
    return float(np.mean(1 - np.prod(1 - found, 1) if clicks == "cascade" else found.sum(1)))


def make_log(
    world: World, clicks: str, logging: str, seed: int, n_lists: int
) -> tuple[pd.DataFrame, Any]:
    """The log, and the policy that made it."""
    rng, policy = np.random.default_rng(seed), world.logging[logging]
    stated: Any = "uniform"
    user = rng.integers(len(world.context), size=n_lists)
    items = rng.integers(len(world.items), size=(n_lists, N_SLOTS))
    if isinstance(policy, Recommender):
        best = policy.best("ranks")[user, :N_SLOTS]
        items = np.where(rng.random(items.shape) < EPSILON, items, best)
        stated = om.Ranked(policy.written("ranks").table, epsilon=EPSILON)
    click = rng.random(items.shape) < chances(world, clicks, user, items)
    if clicks == "cascade":
        click &= click.cumsum(axis=1) == 1
    request, slot = np.divmod(np.arange(items.size), N_SLOTS)
    log = pd.DataFrame({"request": request, "slot": slot + 1, "user": user[request]})
    log = log.assign(item_id=items.ravel(), click=1 * click.ravel())
    return log.join(pd.DataFrame(world.context[user[request]]).add_prefix("x")), stated


def rows(world: World, clicks: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    log, stated = make_log(world, clicks, logging, seed, N_LISTS)
    names = ("svd", "popular")
    targets = {name: world.candidates[name].written("ranks").table for name in names}
    options: dict[str, Any] = {
        "position": "slot",
        "context": context_of(log),
        "estimators": ["adaptive", "snips"],
    }
    for unit, method in (("request", "lists"), ("cluster", "by slot")):
        options |= {"request": None, "cluster": None, unit: "request"}
        report = om.evaluate(log, world.items, targets, stated, **options)
        for name, policy in report.policies.items():
            for estimator, found in policy.estimates.items():
                yield {
                    "candidate": name,
                    "estimator": f"{estimator}, {method}",
                    "truth": value(world, clicks, name) / N_SLOTS,
                    "value": found.value,
                    "lower": found.lower,
                    "upper": found.upper,
                    "flag": bool(report.lists and report.lists.slot_weights),
                }
