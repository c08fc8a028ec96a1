"""Revenue that is mostly 0 and log-normal otherwise, in the whole log and in three segments."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import obp_mips as om

from ..recommenders.world import Recommender, World
from .worlds import context_of, stated

N_ROUNDS, CONVERSION, N_SEGMENTS = 30_000, 0.2, 3
SPREADS = {"skewed": 1.0, "very skewed": 1.6}  # Of the logarithm of an order, given the item.


def rows(world: World, skew: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    rng, log = np.random.default_rng(seed), world.log(logging, "ranks", N_ROUNDS, seed)
    price, spread = np.random.default_rng(0).lognormal(3, 0.6, len(world.items)), SPREADS[skew]
    order = price[log["item_id"]] * rng.lognormal(-(spread**2) / 2, spread, N_ROUNDS)
    log["revenue"] = log["click"] * (rng.random(N_ROUNDS) < CONVERSION) * order
    log["group"] = log["user"] % N_SEGMENTS
    targets = {name: world.candidates[name].written("ranks") for name in ("svd", "popular")}
    report = om.evaluate(
        *(log, world.items.assign(price=price), targets, stated(world, logging)),
        reward=["click", "revenue"],
        by="group",
        context=context_of(log),
        estimators=["adaptive", "snips"],
    )
    users, everything = np.arange(len(world.context))[:, None], np.arange(len(world.items))

    def by_user(policy: Recommender | np.ndarray, worth: np.ndarray) -> np.ndarray:
        anything = (world.reward(users, everything) * worth).mean(axis=1)
        if isinstance(policy, np.ndarray):
            return anything
        own = (world.reward(users, policy.shown("ranks")) * worth[policy.shown("ranks")]).mean(1)
        return (1 - policy.epsilon) * own + policy.epsilon * anything

    for reward, worth in (("click", np.ones(len(price))), ("revenue", CONVERSION * price)):
        whole, logged = report.rewards[reward], by_user(world.logging[logging], worth)
        for name in targets:
            own, policy = by_user(world.candidates[name], worth), whole.policies[name]
            found = {
                "value": (policy.estimates["adaptive"], own.mean()),
                "value by snips": (policy.estimates["snips"], own.mean()),
                "lift": (policy.lift, (own - logged).mean()),
            }
            for label, segment in whole.segments.items():
                lift = (own - logged)[int(label) :: N_SEGMENTS].mean()
                found[f"segment's lift {label}"] = segment.policies[name].lift, lift
            for method, (interval, truth) in found.items():
                yield {
                    "candidate": f"{name} {method}",
                    "estimator": f"{reward}: {method.rstrip(' 0123456789')}",
                    "truth": truth,
                    **{key: getattr(interval, key) for key in ("value", "lower", "upper")},
                }
