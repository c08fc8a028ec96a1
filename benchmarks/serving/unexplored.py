"""Logs with no exploration: other orders of what was shown, and candidates that choose anew."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..production.shop import table_of
from .pools import COLUMNS, Rows, row_of
from .world import EXAMINATION, N_SLOTS, Requests, World

#: A factor on each slot's clicks, from the appeal of the lists' items, which is 0 or 0.5.
Effect = Callable[[np.ndarray], np.ndarray]


def _beside(appeal: np.ndarray, step: int) -> np.ndarray:
    return np.roll(np.pad(appeal, ((0, 0), (1, 1))), step, axis=1)[:, 1:-1]


EFFECTS: dict[str, Effect] = {
    "a good item above takes half": lambda appeal: 1 - _beside(appeal, 1),
    "good neighbours take a fifth": lambda a: 1 - 0.4 * (_beside(a, 1) + _beside(a, -1)),
    "good neighbours add a fifth": lambda a: 1 + 0.4 * (_beside(a, 1) + _beside(a, -1)),
}


def _lists(items: np.ndarray) -> pd.DataFrame:
    request, rank = np.divmod(np.arange(items.size), N_SLOTS)
    return pd.DataFrame({"request": request, "item_id": items.ravel(), "rank": rank})


def reordering(
    world: World, requests: Requests, rng: np.random.Generator, has_neighbours: bool = False
) -> Rows:
    served, user = (
        world.serve(requests, world.ranked(requests), "none", rng),
        requests.user[:, None],
    )
    orders = {
        name: np.take_along_axis(served.shown, np.argsort(-scores[user, served.shown]), 1)
        for name, scores in world.candidates.items()
        if name != "noisy svd"
    } | {"reversed": served.shown[:, ::-1]}
    targets = {name: _lists(world.retrieved[user, own]) for name, own in orders.items()}
    stated = {"logging": world.stated(), "pool": world.pools(requests)}
    forms: dict[str, tuple[dict[str, Any], Effect]] = {
        "stated": (stated, np.ones_like),
        "nothing stated": ({}, np.ones_like),
    }
    for form, (known, effect) in (
        {k: ({}, e) for k, e in EFFECTS.items()} if has_neighbours else forms
    ).items():
        rates = {
            k: (own := world.appeal[user, shown]) * EXAMINATION * effect(own)
            for k, shown in (orders | {"": served.shown}).items()
        }
        log = world.log(served, rng).assign(
            click=1 * (rng.random(served.shown.shape) < rates[""]).ravel()
        )
        options = {
            "users": world.shop.context,
            "estimators": ["adaptive", "snmips"],
            **COLUMNS,
            **known,
        }
        report = om.evaluate(log, world.items, targets, **options)
        for name in targets:
            yield {"form": form, **row_of(report, name, rates[name].mean(), rates[""].mean())}


def safe_list(wanted: list[int], shown: list[int]) -> list[int]:
    """The candidate's items that were shown keep its slots, and production's fill the others."""
    own = [
        a if a in shown else b if b not in wanted else None
        for a, b in zip(wanted, shown, strict=True)
    ]
    spare = (item for item in shown if item not in own)
    return [next(spare) if item is None else item for item in own]


def within_log(world: World, requests: Requests, rng: np.random.Generator) -> Rows:
    shop, served = world.shop, world.serve(requests, world.ranked(requests), "none", rng)
    shown, user = world.retrieved[requests.user[:, None], served.shown], requests.user[:, None]
    lists = {
        f"svd of rank {rank}": shop.model(shop.history, rank).best("ranks")
        for rank in (3, 8, shop.rank)
    }
    targets = {name: om.Ranked(table_of(best), beyond_pool=True) for name, best in lists.items()}
    options = {
        "users": shop.context,
        "estimators": ["adaptive"],
        "pool": world.pools(requests),
        **COLUMNS,
    }
    report = om.evaluate(world.log(served, rng), world.items, targets, world.stated(), **options)
    for name, best in lists.items():
        own = best[requests.user]
        wanted = np.take_along_axis(
            own, np.argsort(~world.in_stock(own, requests.second), kind="stable"), 1
        )
        safe = np.array(list(map(safe_list, wanted[:, :N_SLOTS].tolist(), shown.tolist())))
        truth, part = (
            (shop.appeal[user, safe] * EXAMINATION).mean(),
            report.policies[name].within_log,
        )
        assert part is not None
        row = row_of(report, name, truth, world.value(served))
        row |= {k: getattr(part, k) for k in ("value", "lower", "upper", "verdict")}
        yield {
            "form": "stated",
            **row,
            "lift_lower": part.lift.lower,
            "lift_upper": part.lift.upper,
        }
