"""The default's error against the length of the log, beside the other rows of its report."""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Sequence
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import obp_mips as om
from obp_mips.numerics.threads import slices

from ..recommenders.interactions import SETS
from ..runner.parallel import run_logs
from ..runner.store import Store
from .figure import plot_errors
from .worlds import FAINT, FORM, MADE, world_at

CELL = ["setting", "logging", "rate", "rounds"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, logging TEXT, rate REAL, rounds INTEGER, seed INTEGER, candidate TEXT,
    estimator TEXT, truth REAL, value REAL, lower REAL, upper REAL, seconds REAL,
    PRIMARY KEY (setting, logging, rate, rounds, seed, candidate, estimator))"""


def _run(log_of: tuple, options: argparse.Namespace, store: Store) -> None:
    name, logging, rate, n_rounds, seed = log_of
    world, pieces = world_at(name, options.data, logging, rate), []
    for rows in slices(n_rounds, 10**6):
        piece = world.log(logging, FORM, rows.stop - rows.start, seed * n_rounds + rows.start)
        pieces.append(piece[["user", "item_id", "click"]])
    targets = {key: candidate.written(FORM) for key, candidate in world.candidates.items()}
    users, start = pd.DataFrame(world.context).add_prefix("x").rename_axis("user"), time.time()
    report = om.evaluate(
        *(pd.concat(pieces, ignore_index=True), world.items, targets, world.stated(logging, FORM)),
        **{"users": users, "estimators": options.estimators},
    )
    known = dict(zip([*CELL, "seed"], log_of, strict=True), seconds=time.time() - start)
    store.add_all(
        known
        | {"candidate": key, "estimator": k, "truth": world.value(world.candidates[key], FORM)}
        | {"value": own.value, "lower": own.lower, "upper": own.upper}
        for key, policy in report.policies.items()
        for k, own in policy.estimates.items()
    )


def by_cell(rows: pd.DataFrame) -> pd.DataFrame:
    """Each row's relative RMSE; and the default's coverage, bias and ratios of squared errors."""
    rows = rows.assign(error=rows["value"] / rows["truth"] - 1)
    mse = rows.assign(square=rows["error"] ** 2).pivot_table("square", CELL, "estimator")
    own = rows[rows["estimator"] == "adaptive"]
    groups = own.assign(covers=own["truth"].between(own["lower"], own["upper"])).groupby(CELL)
    return (mse**0.5).assign(
        bias=groups["error"].mean(),
        coverage=groups["covers"].mean(),
        gain=mse["snips"] / mse["adaptive"],
        over_best_other=mse["adaptive"] / mse.drop(columns="adaptive").min(axis=1),
        fall=mse["adaptive"].groupby(CELL[:-1]).shift() / mse["adaptive"],
        logs=groups["seed"].nunique(),
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.growth", description=__doc__)
    add = parser.add_argument
    add(
        "names", nargs="*", metavar="NAME", help=f"{FAINT!r}, or by default all of {[*MADE, *SETS]}"
    )
    add("--data", type=Path, help="as for benchmarks.recommenders")
    add("--logging", nargs="+", default=["old model"], help="of the real sets")
    add("--rates", type=float, nargs="+", default=[0.05, 0.002])
    add("--rounds", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    add("--estimators", nargs="+", default=["adaptive", "snmips", "snips"])
    add("--seeds", type=int, nargs=2, default=(100, 103), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "growth.sqlite")
    add("--out", type=Path, help="for the table and the figure; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, names = (
        Store(options.store, _SCHEMA),
        options.names or [*MADE, *(SETS if options.data else ())],
    )
    logs, columns = list[tuple](), [*CELL, "seed"]
    for name in names:
        logging = options.logging if name in SETS else ["uniform"]
        logs += itertools.product(
            [name], logging, options.rates, options.rounds, range(*options.seeds)
        )
    stored = set(pd.concat(map(store.read, names))[columns].itertuples(index=False, name=None))
    tasks = [joblib.delayed(_run)(log, options, store) for log in logs if log not in stored]
    run_logs(tasks, options.jobs)

    cells = by_cell(pd.concat(map(store.read, names)).merge(pd.DataFrame(logs, columns=columns)))
    (out := options.out or options.store.parent / "growth").mkdir(parents=True, exist_ok=True)
    cells.to_csv(out / "cells.csv", float_format="%.3g")
    plot_errors(cells.reset_index()).savefig(out / "errors.png", dpi=90)
    print(cells.to_string(float_format="{:.3g}".format))
    print(f"Gain over self-normalized IPS: {np.exp(np.log(cells['gain']).mean()):.3g}")
