"""A real A/B test (Saito et al., 2021), in which each arm is estimated from the other."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import obp_mips as om

COLUMNS = {"reward": "clicks", "count": "impressions", "position": "position"}


def rows(folder: Path) -> Iterator[dict[str, Any]]:
    """The files count impressions and clicks by item, position and propensity."""
    random, thompson = (pd.read_csv(folder / name) for name in ("random_men.csv", "bts_men.csv.gz"))
    items = random[["item_id"]].drop_duplicates()
    # Thompson sampling's table changed over time, so its shares of impressions only approximate it.
    shown = thompson.groupby(["position", "item_id"])["impressions"].sum()
    shares = (shown / shown.groupby("position").transform("sum")).rename("probability")
    cases = {
        "Thompson, from random": (random, thompson, shares.reset_index(), "uniform"),
        "random, from Thompson": (thompson, random, "uniform", None),
    }
    for name, (log, other, target, logging) in cases.items():
        report = om.evaluate(
            log, items, {name: target}, logging, propensity="propensity", **COLUMNS
        )
        policy, observed = report.policies[name], other["clicks"].sum() / other["impressions"].sum()
        assert policy.log_only is not None
        for estimator, found in (("adaptive", policy), ("log_only", policy.log_only)):
            lift = found.relative_lift
            assert lift is not None
            yield {
                "candidate": name,
                "estimator": estimator,
                "observed": observed / report.logged.value - 1,
                **{"lift": lift.value, "lower": lift.lower, "upper": lift.upper},
                "verdict": found.verdict,
                "warnings": " ".join(policy.warning_codes),
            }
        lift_by_snips = policy.estimates["snips"].value / report.logged.value - 1
        yield {"candidate": name, "estimator": "snips", "lift": lift_by_snips}
