"""A pilot log says how many rounds would settle the true lift. Does a log of that length?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

import obp_mips as om

from ..recommenders.world import Recommender, World
from .worlds import context_of, stated

PILOT_ROUNDS, MAX_ROUNDS = 10_000, 500_000
#: A candidate, and the share of random items that dilutes its lift.
CANDIDATES = {"svd": ("svd", 0.0), "diluted svd": ("svd", 0.4), "popular": ("popular", 0.0)}
ESTIMATORS = ("adaptive", "snips")


def rows(world: World, candidate: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    name, epsilon = CANDIDATES[candidate]
    policy: Recommender = replace(world.candidates[name], epsilon=epsilon)
    lift = world.value(policy, "ranks") - world.value(world.logging[logging], "ranks")

    def evaluated(log: pd.DataFrame, estimator: str) -> Any:
        tables = (log, world.items, policy.written("ranks"), stated(world, logging))
        options: dict[str, Any] = {
            "context": context_of(log),
            "min_lift": abs(lift),
            "estimators": [estimator],
        }
        return om.evaluate(*tables, **options).policies["target"]

    for estimator in ESTIMATORS:
        needed = evaluated(world.log(logging, "ranks", PILOT_ROUNDS, seed), estimator).rounds_needed
        row = {"candidate": "", "estimator": estimator, "truth": lift, "value": needed}
        if needed is not None and needed <= MAX_ROUNDS:
            verdict = evaluated(
                world.log(logging, "ranks", needed, seed + 10**6), estimator
            ).verdict
            row["flag"] = verdict == ("better" if lift > 0 else "worse")
        yield row
