"""The candidates of `benchmarks.production` that have seen the log, and its clean ones."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import obp_mips as om

from ..production import seen
from ..production.shop import SERVINGS
from ..serving.world import World

LOGS = tuple(f"{k}: {n}" for k in ("uniform", "one of 50", "lists") for n in (20_000, 50_000))


def rows(world: World, kind: str, seed: int) -> Iterator[dict[str, Any]]:
    name, n_rounds = kind.split(": ")
    shop, serving = world.shop, SERVINGS[name]
    log = shop.log(serving, int(n_rounds), seed)
    clean, leaking = (own for own, *_ in itertools.islice(seen.studies(shop, log, serving), 2))
    candidates = clean | {name: leaking[name] for name in seen.LEAKING}
    targets = {name: candidate.policy for name, candidate in candidates.items()}
    options: dict[str, Any] = {"propensity": "propensity", "estimators": "snips"}
    if serving.n_slots > 1:
        options |= {"position": "position", "request": "request"}
    for form, logging in {"stated": shop.stated(serving), "propensities": None}.items():
        report = om.evaluate(log, shop.items, targets, logging, **options)
        for name, candidate in candidates.items():
            truth = shop.values(log, candidate.lists, serving, seen.top_k_of(serving)).mean()
            found = {"truth": truth, "logged": log["expected"].mean()}
            yield {"form": form, "candidate": name, "report": report, **found}
