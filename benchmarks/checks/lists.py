"""Lists of five that explore in every slot, judged by their propensities alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import obp_mips as om

from ..production import seen
from ..production.shop import SERVINGS
from ..serving.world import World

LENGTHS = ("20000 rounds", "50000 rounds")


def rows(world: World, length: str, seed: int) -> Iterator[dict[str, Any]]:
    shop, serving = world.shop, SERVINGS["lists"]
    log = shop.log(serving, int(length.split()[0]), seed)
    candidates = next(seen.studies(shop, log, serving))[0]
    report = om.evaluate(
        log,
        shop.items,
        {name: candidate.policy for name, candidate in candidates.items()},
        users=shop.context,
        propensity="propensity",
        position="position",
        request="request",
        estimators="adaptive",
    )
    for name, candidate in candidates.items():
        truth = shop.values(log, candidate.lists, serving, None).mean()
        found = {"truth": truth, "logged": log["expected"].mean()}
        yield {"form": "propensities", "candidate": name, "report": report, **found}
