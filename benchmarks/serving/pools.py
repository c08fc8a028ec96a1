"""Candidates that re-rank the pool, and logs whose policy is stated wrongly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..production.shop import START
from .world import EXPLORED, N_DAYS, RULES, Requests, World

COLUMNS = {"position": "position", "request": "request"}
Rows = Iterator[dict[str, Any]]


def row_of(report: Any, name: str, truth: float, logged: float) -> dict[str, Any]:
    policy = report.policies[name]
    return {
        **{"candidate": name, "truth": truth, "logged": logged, "verdict": policy.verdict},
        **{k: float(getattr(policy, k)) for k in ("value", "lower", "upper")},
        **{f"lift_{k}": float(getattr(policy.lift, k)) for k in ("lower", "upper")},
        **{
            "snips": float([*policy.estimates.values()][-1].value),
            "codes": " ".join(policy.warning_codes),
        },
    }


def reranking(world: World, way: str, requests: Requests, rng: np.random.Generator) -> Rows:
    served = world.serve(requests, world.ranked(requests), way, rng)
    log, targets = world.log(served, rng), {k: world.table(s) for k, s in world.candidates.items()}
    options = {"users": world.shop.context, "estimators": ["adaptive", "snips"], **COLUMNS}
    forms: dict[str, dict[str, Any]] = {
        "stated": {"logging": world.stated(**RULES[way])},
        "propensities": {"propensity": "propensity"},
    }
    truths = {
        k: world.value(world.serve(requests, s[requests.user], "none", rng))
        for k, s in world.candidates.items()
    }
    for form, known in forms.items():
        report = om.evaluate(
            log, world.items, targets, pool=world.pools(requests), **options, **known
        )
        for name, truth in truths.items():
            yield {"form": form, **row_of(report, name, truth, world.value(served))}


def misstated(world: World, requests: Requests, rng: np.random.Generator) -> Rows:
    """With no propensities. Only some of these give a round that the stated policy cannot show."""
    scores, rule, day = world.ranked(requests), RULES["one slot"], int(rng.integers(7, N_DAYS))
    log, slot = (
        world.log(world.serve(requests, scores, "one slot", rng), rng),
        int(rng.choice([1, 2, 4, 5])),
    )

    def on_that_day(own: np.ndarray, way: str) -> pd.DataFrame:
        other = world.log(world.serve(requests, own, way, rng), rng)
        return log.mask(log["date"] == date, other)

    date = START + pd.Timedelta(days=day)
    stale = world.ranked(requests, np.maximum(requests.day // 7 - 1, 0))
    cases = {
        "an explored slot is not stated": (log, {}, f"1 slot (position {EXPLORED})"),
        "a fixed slot is said to explore": (
            log,
            rule | {"explore_slots": [EXPLORED, slot]},
            f"1 slot (position {slot})",
        ),
        "a day without exploration": (on_that_day(scores, "none"), rule, f"1 day ({date:%F})"),
        "a day of last week's model": (on_that_day(stale, "one slot"), rule, f"1 day ({date:%F})"),
    }
    target, options = (
        {"svd": world.table(world.candidates["svd"])},
        {"pool": world.pools(requests), **COLUMNS},
    )
    for case, (own, stated, place) in cases.items():
        try:
            report = om.evaluate(
                own, world.items, target, world.stated(**stated), estimators=["snips"], **options
            )
            said = " ".join(report.policies["svd"].warnings)
        except ValueError as error:
            said = str(error)
        yield {"form": "stated", "candidate": case, "codes": "named" * (place in said)}
