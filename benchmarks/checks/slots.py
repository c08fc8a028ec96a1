"""A fixed ranking with one explored slot, under slot weights that the log cannot show."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from ..serving.world import EXPLORED, N_SLOTS, RULES, World

N_REQUESTS, POOL_SIZE = 10_000, 20
CURVES = ("a fold", "uneven", "smooth")


def curve_of(kind: str, rng: np.random.Generator) -> np.ndarray:
    """It never rises. Its last weight may be as low as 0.05."""
    slot = np.arange(N_SLOTS)
    if kind == "a fold":
        return 0.95**slot * np.where(slot < rng.integers(1, N_SLOTS), 1, rng.uniform(0.07, 0.6))
    if kind == "uneven":
        return np.append(1, np.sort(rng.uniform(0.05, 1, N_SLOTS - 1))[::-1])
    return (slot + 1.0) ** -rng.uniform(0, 1.5)


def rows(world: World, kind: str, seed: int) -> Iterator[dict[str, Any]]:
    """Items are known by their place among the user's retrieved ones."""
    rng = np.random.default_rng([seed, *kind.encode()])
    seen, appeal = curve_of(kind, rng), world.appeal[:, :POOL_SIZE]
    user = rng.choice(len(appeal), N_REQUESTS, p=world.shop.visits)
    scores = {k: s[:, :POOL_SIZE] for k, s in world.candidates.items()}
    production = world.production[0][:, :POOL_SIZE]
    scores["production, reversed"] = -production
    scores["oracle"] = appeal + rng.normal(0, 0.3, appeal.shape)

    def best(score: np.ndarray) -> np.ndarray:
        return np.argsort(-score, axis=1, kind="stable")[user]

    def table(score: np.ndarray) -> pd.DataFrame:
        item = world.retrieved[:, :POOL_SIZE].ravel()
        owner = np.repeat(np.arange(len(score)), POOL_SIZE)
        return pd.DataFrame({"user_id": owner, "item_id": item, "score": score.ravel()})

    order, free = best(production), np.array([EXPLORED - 1, *range(N_SLOTS, POOL_SIZE)])
    shown = order[:, :N_SLOTS].copy()
    shown[:, EXPLORED - 1] = order[np.arange(N_REQUESTS), rng.choice(free, N_REQUESTS)]
    rates = appeal[user[:, None], shown] * seen
    request, slot = np.divmod(np.arange(shown.size), N_SLOTS)
    log = pd.DataFrame({"request": request, "position": slot + 1, "user_id": user[request]})
    log["item_id"] = world.retrieved[user[:, None], shown].ravel()
    log["click"] = 1 * (rng.random(rates.shape) < rates).ravel()
    report = om.evaluate(
        log,
        world.shop.items,
        {name: table(score) for name, score in scores.items()},
        om.Ranked(table(production), **RULES["one slot"]),
        pool=table(production),
        position="position",
        request="request",
        estimators="adaptive",
    )
    for name, score in scores.items():
        value = (appeal[user[:, None], best(score)[:, :N_SLOTS]] * seen).mean()
        yield {
            "form": "stated",
            "candidate": name,
            "report": report,
            "truth": value,
            "logged": rates.mean(),
        }
