"""Four weeks of a shop that retrieves, ranks and hardly explores, where every value is exact."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from ..production.shop import Shop
from ..recommenders.interactions import SETS
from ..runner.parallel import run_logs
from ..runner.store import Store
from . import arms, pools, unexplored
from .world import World

STUDIES: dict[str, Callable[..., pools.Rows]] = {
    "one slot": partial(pools.reranking, way="one slot"),
    "softmax": partial(pools.reranking, way="softmax"),
    "misstated": pools.misstated,
    "reordering": unexplored.reordering,
    "neighbours": partial(unexplored.reordering, has_neighbours=True),
    "within the log": unexplored.within_log,
    "arms": arms.rows,
}
CLEAR_LIFTS = {"one slot": 0.15, "softmax": 0.15, "arms": 0.15}  # For the others it is 2%.
_LOG = ["study", "requests", "seed"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, study TEXT, requests INTEGER, seed INTEGER, form TEXT, candidate TEXT,
    estimator TEXT, truth REAL, logged REAL, snips REAL, value REAL, lower REAL, upper REAL,
    lift_lower REAL, lift_upper REAL, verdict TEXT, codes TEXT,
    PRIMARY KEY (setting, study, requests, seed, form, candidate))"""


@lru_cache(maxsize=1)
def _world(name: str, data: Path) -> World:
    return World(Shop(SETS[name](data / name)))


def _run(name: str, log: tuple[str, int, int], data: Path, store: Store) -> None:
    world, rng = _world(name, data), np.random.default_rng([log[2], *log[0].encode()])
    rows = STUDIES[log[0]](world, requests=world.requests(log[1], rng), rng=rng)
    store.add_all([{"setting": name, **dict(zip(_LOG, log, strict=True)), **row} for row in rows])


def summary(rows: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Shares of candidates; `right` is of those with a clear lift. `gain` is over the plain row."""
    said, lift = rows["verdict"].map({"better": 1, "worse": -1}), rows["truth"] - rows["logged"]
    is_clear = lift.abs() > rows["study"].map(CLEAR_LIFTS).fillna(0.02) * rows["logged"]
    figures = {
        "coverage": rows["truth"].between(rows["lower"], rows["upper"]),
        "lift_coverage": lift.between(rows["lift_lower"], rows["lift_upper"]),
        "right": (said == np.sign(lift)).astype(float).where(is_clear),
        "wrong": said == -np.sign(lift),
        "wrong_unwarned": (said == -np.sign(lift)) & ~rows["codes"].str.contains("neighbours|slot"),
        "warned": rows["codes"].str.contains("neighbours|slot"),
        "false_alarm": rows["codes"].str.contains("logging_mismatch|left_out"),
    }
    errors = {k: (rows[k] / rows["truth"] - 1) ** 2 for k in ("value", "snips")}
    groups = rows.assign(**figures, **errors, clear=is_clear).groupby(list(by))
    gain = groups["snips"].mean() / groups["value"].mean()
    return (
        groups[list(figures)]
        .mean()
        .assign(
            error=groups["value"].mean() ** 0.5,
            gain=gain,
            cases=groups.size(),
            clear=groups["clear"].sum(),
        )
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.serving", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="SET", help=f"default: {', '.join(SETS)}")
    add("--data", type=Path, required=True, help="as for benchmarks.recommenders")
    add("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    add("--requests", type=int, default=30_000)
    add("--seeds", type=int, nargs=2, default=(100, 106), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "serving.sqlite")
    add("--out", type=Path, help="for the tables; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, names, tasks = Store(options.store, _SCHEMA), options.names or list(SETS), []
    logs = list(itertools.product(options.studies, [options.requests], range(*options.seeds)))
    for name in names:
        stored = set(store.read(name)[_LOG].itertuples(index=False, name=None))
        tasks += [
            joblib.delayed(_run)(name, log, options.data, store)
            for log in logs
            if log not in stored
        ]
    run_logs(tasks, options.jobs)

    rows = pd.concat(map(store.read, names)).merge(pd.DataFrame(logs, columns=_LOG))
    (out := options.out or options.store.parent / "serving").mkdir(parents=True, exist_ok=True)
    checks, rows = rows[rows["truth"].isna()], rows[rows["truth"].notna()].infer_objects()
    tables = {
        "cells": summary(rows, ["study", "form", "setting"]),
        "summary": summary(rows, ["study", "form"]),
        # The share in which a misstated place was named, or an arm agreed with its prediction.
        "checks": checks.assign(share=checks["codes"] != "")
        .groupby(["study", "candidate"])["share"]
        .agg(["mean", "size"]),
    }
    for file, table in tables.items():
        if len(table):
            table.to_csv(out / f"{file}.csv", float_format="%.3g")
            print(table.to_string(float_format="{:.3g}".format), end="\n\n")
