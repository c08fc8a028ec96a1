"""A lift in percent, on a profit so noisy that the logged value is itself uncertain."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import obp_mips as om

from ..recommenders.world import World
from .worlds import context_of, stated

N_ROUNDS = 5000
#: The logged value over its standard error, about. A negative one is a loss.
CLARITIES = {"unclear profit": 3, "clear profit": 8, "unclear loss": -3}


def rows(world: World, clarity: str, logging: str, seed: int) -> Iterator[dict[str, Any]]:
    """A click earns 1, and every round has a cost and some noise. A row needs a percentage."""
    log, rate = (
        world.log(logging, "ranks", N_ROUNDS, seed),
        world.value(world.logging[logging], "ranks"),
    )
    logged = CLARITIES[clarity] * np.sqrt(2 * rate * (1 - rate) / N_ROUNDS)
    noise = np.random.default_rng(seed).normal(0, np.sqrt(rate * (1 - rate)), N_ROUNDS)
    log["click"] += logged - rate + noise
    targets = {name: world.candidates[name].written("ranks") for name in ("svd", "popular")}
    for estimator in ("adaptive", "snips"):
        tables = (log, world.items, targets, stated(world, logging))
        report = om.evaluate(*tables, context=context_of(log), estimators=estimator)
        for name, policy in report.policies.items():
            truth = (world.value(world.candidates[name], "ranks") - rate) / abs(logged)
            rescaled = policy.lift.times(1 / abs(report.logged.value))
            for method, share in {"": policy.relative_lift, ", only rescaled": rescaled}.items():
                if share and policy.relative_lift:
                    known = {"candidate": name, "estimator": estimator + method, "truth": truth}
                    yield known | {key: getattr(share, key) for key in ("value", "lower", "upper")}
