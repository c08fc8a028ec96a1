"""Candidates that have seen the log, and their cures, in a shop's four weeks of serving."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from ..recommenders.interactions import SETS
from ..runner.parallel import run_logs
from ..runner.store import Store
from . import seen
from .shop import SERVINGS, Shop

FORMS = ("stated", "propensities")
FEW_CLICKS = 0.03
TABLES = {
    "cells": ["kind", "setting", "serving", "form"],
    "candidates": ["explores", "kind", "candidate", "form"],
    "by-clicks": ["explores", "kind", "clicks", "form"],
    "summary": ["explores", "kind", "form"],
}
_LOG = ["serving", "rounds", "seed"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, serving TEXT, rounds INTEGER, seed INTEGER, form TEXT, candidate TEXT,
    estimator TEXT, truth REAL, logged REAL, snips REAL, value REAL, lower REAL, upper REAL,
    verdict TEXT, leak TEXT, codes TEXT,
    PRIMARY KEY (setting, serving, rounds, seed, form, candidate))"""


@lru_cache(maxsize=1)
def _shop(name: str, data: Path) -> Shop:
    return Shop(SETS[name](data / name))


def _run(name: str, log: tuple[str, int, int], data: Path, store: Store) -> None:
    known = {"setting": name, **dict(zip(_LOG, log, strict=True))}
    rows = seen.rows(
        _shop(name, data), SERVINGS[log[0]], *log[1:], list(FORMS), ["adaptive", "snips"]
    )
    store.add_all(
        [
            known | {k: float(v) if isinstance(v, np.floating) else v for k, v in row.items()}
            for row in rows
        ]
    )


def summary(rows: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Shares of candidates. `gain` is the squared error of SNIPS over the default's."""
    said = rows["verdict"].map({"better": 1, "worse": -1, "cannot tell": 0})
    sign, is_flagged = (
        np.sign(rows["truth"] - rows["logged"]),
        rows["leak"].isin(["trained", "filtered"]),
    )
    groups = rows.assign(
        flagged=is_flagged,
        unchecked=rows["leak"] == "unchecked",
        right=said == sign,
        wrong=said == -sign,
        coverage=rows["truth"]
        .between(rows["lower"], rows["upper"])
        .where(~is_flagged)
        .astype(float),
        periods_disagree=rows["codes"].str.contains("periods_disagree"),
        error=(rows["value"] / rows["truth"] - 1) ** 2,
        snips_error=(rows["snips"] / rows["truth"] - 1) ** 2,
    ).groupby(list(by))
    table = groups[
        ["flagged", "unchecked", "right", "wrong", "coverage", "periods_disagree"]
    ].mean()
    return table.assign(
        gain=groups["snips_error"].mean() / groups["error"].mean(), cases=groups.size()
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.production", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="SET", help=f"default: {', '.join(SETS)}")
    add("--data", type=Path, required=True, help="as for benchmarks.recommenders")
    add("--servings", nargs="+", choices=list(SERVINGS), default=list(SERVINGS))
    add("--rounds", type=int, nargs="+", default=[20_000, 50_000])
    add("--seeds", type=int, nargs=2, default=(10, 13), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "production.sqlite")
    add("--out", type=Path, help="for the tables; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, names = Store(options.store, _SCHEMA), options.names or list(SETS)
    logs = list(itertools.product(options.servings, options.rounds, range(*options.seeds)))
    tasks = []
    for name in names:
        stored = set(store.read(name)[_LOG].itertuples(index=False, name=None))
        tasks += [
            joblib.delayed(_run)(name, log, options.data, store)
            for log in logs
            if log not in stored
        ]
    run_logs(tasks, options.jobs)

    rows = pd.concat(map(store.read, names)).merge(pd.DataFrame(logs, columns=_LOG))
    kinds = {"leaking": seen.LEAKING, "clean": seen.CLEAN, "cured": seen.CURED}
    rows["kind"] = rows["candidate"].map(
        {name: kind for kind, own in kinds.items() for name in own}
    )
    rows["explores"] = rows["serving"].map(
        {name: one.epsilon > 0 for name, one in SERVINGS.items()}
    )
    out = options.out or options.store.parent / "production"
    out.mkdir(parents=True, exist_ok=True)
    rows["clicks"] = np.where(rows["logged"] >= FEW_CLICKS, "many", "few")
    for file, by in TABLES.items():
        (table := summary(rows, by)).to_csv(out / f"{file}.csv", float_format="%.3g")
    print(table.to_string(float_format="{:.3g}".format))
