"""Real rewards under real randomization: `python -m benchmarks.randomized --data FOLDER`."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from obp_mips.progress import Progress

from ..runner.store import Store
from . import open_bandit, tax_plans

_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, people INTEGER, seed INTEGER, candidate TEXT, estimator TEXT, logged REAL,
    truth REAL, truth_error REAL, value REAL, lower REAL, upper REAL,
    PRIMARY KEY (setting, people, seed, candidate, estimator))"""


def _tax_plans(folder: Path, logs: pd.DataFrame, store: Store) -> pd.DataFrame:
    choices, plans = tax_plans.read(folder)
    stored = set(store.read(folder.name)[["people", "seed"]].itertuples(index=False, name=None))
    wanted = [log for log in logs.itertuples(index=False, name=None) if log not in stored]
    with Progress(len(wanted), "logs") as progress:
        for n_people, seed in wanted:
            known = {"setting": folder.name, "people": n_people, "seed": seed}
            store.add_all([known | row for row in tax_plans.rows(choices, plans, n_people, seed)])
            progress.advance(1)
    return tax_plans.summary(store.read(folder.name).merge(logs)).reset_index()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.randomized", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="a folder that holds open-bandit and tax-plans")
    add("--people", type=int, nargs="+", default=[50, 200], help="in a log of the tax plans")
    add("--logs", type=int, default=40, help="of each size")
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "randomized.sqlite")
    add("--out", type=Path, help="for the tables; default: beside the store")
    options = parser.parse_args(argv)
    store, out = Store(options.store, _SCHEMA), options.out or options.store.parent / "randomized"
    out.mkdir(parents=True, exist_ok=True)
    logs = itertools.product(options.people, range(options.logs))
    tables = {
        "open-bandit": pd.DataFrame(open_bandit.rows(options.data / "open-bandit")),
        "tax-plans": _tax_plans(
            options.data / "tax-plans", pd.DataFrame(logs, columns=["people", "seed"]), store
        ),
    }
    for name, table in tables.items():
        table.to_csv(out / f"{name}.csv", index=False, float_format="%.3g")
        print(table.to_string(index=False, float_format="{:.3g}".format), end="\n\n")


if __name__ == "__main__":
    main()
