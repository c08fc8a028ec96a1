"""A log of rare clicks, of which a team kept every click and one in a hundred of the rest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..recommenders.world import World
from .worlds import context_of

N_ROUNDS, RATE, ONE_IN = 1_000_000, 0.005, 100
VARIANTS = ("stated", "propensities")


def rows(world: World, given: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    """Clicks are first dropped at random, until at most `RATE` of the rounds have one."""
    log, rng = world.log(logging, "ranks", N_ROUNDS, seed), np.random.default_rng([seed, 1])
    share = min(1.0, RATE / world.value(world.logging[logging], "ranks"))
    log["click"] *= rng.random(N_ROUNDS) < share
    log["weight"] = np.where(log["click"] > 0, 1, ONE_IN)
    kept: pd.DataFrame = log[rng.random(N_ROUNDS) * log["weight"] < 1]
    targets = {name: own.written("ranks") for name, own in world.candidates.items()}
    known = world.stated(logging, "ranks") if given == "stated" else "propensity"
    options = {"context": context_of(log), "estimators": ["adaptive", "snips"]}
    report = om.evaluate(kept, world.items, targets, known, sample_weight="weight", **options)
    for name, policy in report.policies.items():
        truth = share * world.value(world.candidates[name], "ranks")
        for estimator, own in policy.estimates.items():
            found = {"value": own.value, "lower": own.lower, "upper": own.upper}
            yield {"candidate": name, "estimator": estimator, "truth": truth, **found}
