"""Logs whose items were not drawn quite as stated, and logs whose rows were thinned or doubled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

import obp_mips as om

from ..production.shop import table_of
from ..serving.world import World

N_ROUNDS, N_ITEMS, TOP_K = 400_000, 100, 10
ERRORS = tuple(f"{size}% {how}" for size in (2, 10, 30) for how in ("at random", "in step"))
ROWS = ("thinned", "clicks doubled", "all doubled")


def _shop(world: World) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Of the most popular items: their numbers, their appeal, and each candidate's best."""
    shop = world.shop
    items = np.argsort(-shop.items["popularity"].to_numpy(), kind="stable")[:N_ITEMS]
    svd = replace(shop.svd, items=shop.svd.items[items], seen=None, _best={})
    score = svd.users @ svd.items.T
    noise = np.random.default_rng(0).normal(size=score.shape) * score.std(axis=1, keepdims=True)
    appeal = shop.appeal[:, items]
    scores = {
        "svd": score,
        "noisy svd": score + 2 * noise,
        "svd, reversed": -score,
        "popular": appeal.mean(axis=0) + 0 * score,
        "unpopular": -appeal.mean(axis=0) + 0 * score,
        "random": noise,
    }
    best = {k: np.argsort(-s, axis=1, kind="stable")[:, :TOP_K] for k, s in scores.items()}
    return items, appeal, best


def rows(world: World, fault: str, seed: int) -> Iterator[dict[str, Any]]:
    """Each item is shown up to so much more or less often than stated."""
    rng, (items, appeal, best) = np.random.default_rng([seed, *fault.encode()]), _shop(world)
    stated = rng.lognormal(0, 0.5, N_ITEMS)
    stated, size = stated / stated.sum(), 0 if fault in ROWS else int(fault.split("%")[0]) / 100
    place = rankdata(appeal.mean(axis=0)) if "in step" in fault else rng.permutation(N_ITEMS) + 1
    real = stated * (1 + size * (2 * place / N_ITEMS - 1))
    user = rng.choice(len(appeal), N_ROUNDS, p=world.shop.visits)
    item = rng.choice(N_ITEMS, N_ROUNDS, p=real / real.sum())
    log = pd.DataFrame({"user_id": user, "item_id": item, "propensity": stated[item]})
    log["click"] = 1 * (rng.random(N_ROUNDS) < appeal[user, item])
    if fault == "thinned":
        log = log[(log["click"] == 1) | (rng.random(N_ROUNDS) < 0.1)]
    elif fault in ROWS:
        log = log[: N_ROUNDS // 4]
        log = pd.concat([log, log if fault == "all doubled" else log[log["click"] == 1]])

    catalogue = world.shop.items.iloc[items].assign(item_id=range(N_ITEMS))
    targets = {name: om.Ranked(table_of(lists), TOP_K) for name, lists in best.items()}
    forms: dict[str, dict[str, Any]] = {
        "stated": {"logging": catalogue[["item_id"]].assign(probability=stated)},
        "propensities": {"propensity": "propensity"},
    }
    for form, known in forms.items():
        report = om.evaluate(log, catalogue, targets, estimators="adaptive", **known)
        for name, lists in best.items():
            value = np.take_along_axis(appeal, lists, 1).mean(axis=1)[user].mean()
            found = {"truth": value, "logged": appeal[user, item].mean()}
            yield {"form": form, "candidate": name, "report": report, **found}
