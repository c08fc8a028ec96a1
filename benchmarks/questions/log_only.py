"""The interval that needs no model, on logs that are hard for an interval."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import obp_mips as om

from ..recommenders.world import World
from .small import by_hand

ROUNDS = {"hidden effect": 20_000, "few clicks": 20_000, "heavy weights": 1000, "clusters": 1000}
EFFECT, N_CLICKS, N_RELOADS = 1.25, 30, 10


def rows(world: World, variant: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    """Odd seeds withhold the logging policy. `flag` is whether there is a verdict."""
    world, rng = _varied(world, variant, logging), np.random.default_rng([seed, 1])
    log = world.log(logging, "ranks", ROUNDS[variant], seed).rename_axis("visit").reset_index()
    if variant == "clusters":  # A visit is logged again and again.
        log = log.loc[log.index.repeat(rng.geometric(1 / N_RELOADS, len(log)))]
    report = om.evaluate(
        log,
        world.items[["item_id"]],
        {name: candidate.written("top-10") for name, candidate in world.candidates.items()},
        None if seed % 2 else world.stated(logging, "top-10"),
        propensity="propensity",
        cluster="visit" if variant == "clusters" else None,
        estimators="log_only",
    )
    logged = world.value(world.logging[logging], "ranks")
    for name, policy in report.policies.items():
        shown = world.candidates[name].shown("ranks")[log["user"]]
        weight = (shown == log[["item_id"]].to_numpy()).mean(axis=1) / log["propensity"]
        found = {
            "log_only": (policy.lift.value, policy.lift.lower, policy.lift.upper),
            "by hand": by_hand(weight.to_numpy(), log["click"].to_numpy()),
        }
        for estimator, (lift, lower, upper) in found.items():
            yield {
                "candidate": name,
                "estimator": estimator,
                "truth": world.value(world.candidates[name], "ranks") - logged,
                **{"value": lift, "lower": lower, "upper": upper},
                "flag": float(not lower <= 0 <= upper),
            }


def _varied(world: World, variant: str, logging: str) -> World:
    if variant == "few clicks":
        kept = min(1.0, N_CLICKS / ROUNDS[variant] / world.value(world.logging[logging], "ranks"))
        return replace(world, reward=lambda user, item: kept * world.reward(user, item))
    if variant != "hidden effect":
        return world
    # The item's kind explains the reward, but for the items of one candidate.
    rate = np.array([0.02, 0.05, 0.1])[np.arange(len(world.items)) % 3]
    factor = np.ones((len(world.context), len(rate)), np.float32)
    np.put_along_axis(factor, world.candidates["svd"].shown("ranks"), EFFECT, axis=1)
    return replace(world, reward=lambda user, item: rate[item] * factor[user, item])
