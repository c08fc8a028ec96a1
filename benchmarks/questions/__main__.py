"""Coverage, error and power of the follow-up answers: `python -m benchmarks.questions`."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from ..runner.parallel import run_logs
from ..runner.store import Store
from . import lists, log_only, percent, power, revenue, small, thinned
from .worlds import SHOPS, world_of

QUESTIONS = {
    "lists": (lists.rows, lists.CLICKS),
    "revenue": (revenue.rows, tuple(revenue.SPREADS)),
    "percent": (percent.rows, tuple(percent.CLARITIES)),
    "power": (power.rows, tuple(power.CANDIDATES)),
    "thinned": (thinned.rows, thinned.VARIANTS),
    "small": (small.rows, small.VARIANTS),
    "log_only": (log_only.rows, tuple(log_only.ROUNDS)),
}
LOGGING = ("uniform", "old model")
_CELL = ["world", "variant", "logging", "seed"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, world TEXT, variant TEXT, logging TEXT, seed INTEGER, candidate TEXT,
    estimator TEXT, truth REAL, value REAL, lower REAL, upper REAL, flag REAL,
    PRIMARY KEY (setting, world, variant, logging, seed, candidate, estimator))"""


def _run(question: str, cell: tuple, data: Path | None, store: Store) -> None:
    found = QUESTIONS[question][0](world_of(cell[0], data), *cell[1:])
    known = {"setting": question, **dict(zip(_CELL, cell, strict=True))}
    known |= dict.fromkeys(["lower", "upper", "flag"])
    store.add_all([known | row for row in found])


def summary(question: str, rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell. `gain` is the MSE of self-normalized IPS by slot over the row's."""
    rows = rows.astype(dict.fromkeys(["value", "lower", "upper", "flag"], float))
    rows["covered"] = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    rows["error"] = (rows["value"] - rows["truth"]) ** 2
    cells = rows.groupby(["variant", "estimator", "world", "logging"])
    if question == "power":
        return cells.agg(rounds=("value", "median"), power=("flag", "mean"), logs=("flag", "count"))
    if question == "small":
        return cells.agg(
            coverage=("covered", "mean"), width=("flag", "mean"), widest=("flag", "max")
        )
    if question == "log_only":
        return cells.agg(coverage=("covered", "mean"), decided=("flag", "mean"))
    found = cells.agg(coverage=("covered", "mean"), pooled=("flag", "mean"))
    if question == "thinned":
        return found[["coverage"]].assign(
            relative_rmse=cells["error"].mean() ** 0.5 / cells["truth"].mean()
        )
    if question != "lists":
        return found[["coverage"]]
    errors = rows.pivot_table("error", ["variant", "world", "logging", "candidate"], "estimator")
    gains = np.log(errors.rdiv(errors["snips, by slot"], axis=0)).groupby(level=[0, 1, 2]).mean()
    return found.join(np.exp(gains.stack()).rename("gain")).reorder_levels(found.index.names)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.questions", description=__doc__)
    add = parser.add_argument
    add("questions", nargs="*", metavar="QUESTION", help=f"default: {', '.join(QUESTIONS)}")
    add("--worlds", nargs="+", default=SHOPS, help="with --data, also the real sets' names")
    add("--data", type=Path, help="as for benchmarks.recommenders")
    add("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "questions.sqlite")
    add("--out", type=Path, help="for the tables; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, out = Store(options.store, _SCHEMA), options.out or options.store.parent / "questions"
    out.mkdir(parents=True, exist_ok=True)
    for question in options.questions or QUESTIONS:
        logging = small.LOGGING if question == "small" else LOGGING
        axes = (options.worlds, QUESTIONS[question][1], logging, range(*options.seeds))
        cells = list(itertools.product(*axes))
        stored = set(store.read(question)[_CELL].itertuples(index=False, name=None))
        tasks = [
            joblib.delayed(_run)(question, c, options.data, store) for c in cells if c not in stored
        ]
        run_logs(tasks, options.jobs)
        table = summary(question, store.read(question).merge(pd.DataFrame(cells, columns=_CELL)))
        table.to_csv(out / f"{question}.csv", float_format="%.3g")
        print(table.to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    main()
