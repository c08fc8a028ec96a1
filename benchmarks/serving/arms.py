"""An A/B test by user, in which each arm explores one slot."""

from __future__ import annotations

from typing import Any

import numpy as np

import obp_mips as om

from .pools import COLUMNS, Rows, row_of
from .world import RULES, Requests, World

CHANGE = 0.8  # What an unlogged change leaves of the second arm's clicks.


def rows(world: World, requests: Requests, rng: np.random.Generator) -> Rows:
    """The candidates' true values are those for all of the log's users."""
    is_new, rule = (rng.random(len(world.retrieved)) < 0.5)[requests.user], RULES["one slot"]
    new = world.candidates["svd"]
    scores = np.where(is_new[:, None], new[requests.user], world.ranked(requests))
    log = world.log(world.serve(requests, scores, "one slot", rng), rng)
    log["arm"] = np.where(is_new, "new", "old")[log["request"]]
    stated = {"old": world.stated(**rule), "new": om.Ranked(world.table(new), **rule)}
    targets = {name: world.table(world.candidates[name]) for name in ("noisy svd", "popular")}
    options: dict[str, Any] = {
        "users": world.shop.context,
        "pool": world.pools(requests),
        "cluster": "user_id",
        **COLUMNS,
    }
    options["estimators"] = ["adaptive"]
    reports = {"both arms": om.evaluate(log, world.items, targets, stated, arm="arm", **options)}
    for arm, own in stated.items():
        reports[f"{arm} alone"] = om.evaluate(
            log[log["arm"] == arm], world.items, targets, own, **options
        )
    logged = world.value(world.serve(requests, world.ranked(requests), "one slot", rng))
    for name in targets:
        truth = world.value(
            world.serve(requests, world.candidates[name][requests.user], "none", rng)
        )
        yield from (
            {"form": form, **row_of(report, name, truth, logged)}
            for form, report in reports.items()
        )
    log["click"] *= (log["arm"] == "old") | (rng.random(len(log)) < CHANGE)
    changed = om.evaluate(log, world.items, stated["new"], stated, arm="arm", **options)
    for case, report in (
        ("all is as stated", reports["both arms"]),
        ("an unlogged change", changed),
    ):
        for arm, test in report.backtest.items():
            yield {"form": f"{arm} predicted", "candidate": case, "codes": "so" * test.agree}
