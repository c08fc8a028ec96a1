"""True values of learned policies: `python -m benchmarks.learning --data DIR`."""

from __future__ import annotations

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from obp import policy as theirs
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

from obp_mips.learning.choose import OBJECTIVES

from ..recommenders.interactions import SETS
from ..runner.parallel import run_logs
from ..runner.store import Store
from .baselines import by_als, by_boosting
from .cases import SYNTHETIC, Case, real_case, synthetic_case

BASELINE, ALS, BOOSTING = "best-clicked item", "ALS", "boosted ranker"
THEIRS = ("IPWLearner", "QLearner", "NNPolicyLearner, brief", "NNPolicyLearner")
BRIEF_EPOCHS, TIME_FACTOR = 10, 10
MAX_DENSE_ACTIONS = 2000  # Beyond this, OBP's arrays of rounds x actions take many GB.
_CELL = ["logging", "seed", "estimator"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, logging TEXT, seed INTEGER, estimator TEXT, value REAL, on_new REAL, best REAL,
    used TEXT, seconds REAL, PRIMARY KEY (setting, logging, seed, estimator))"""


def _by_obp(name: str, case: Case, epochs: int) -> np.ndarray:
    given = dict(case.feedback)
    n_actions, width = given.pop("n_actions"), case.context.shape[1]
    if name == "IPWLearner":  # Its weights must not be negative.
        given["reward"] = given["reward"] - min(0, given["reward"].min())
        given = {key: values[given["reward"] > 0] for key, values in given.items()}  # The same fit.
        learner = theirs.IPWLearner(n_actions, base_classifier=LogisticRegression(max_iter=1000))
    elif name == "QLearner":
        forest = RandomForestRegressor(
            20, max_depth=30, min_samples_leaf=10, max_features=0.3, random_state=0
        )
        learner = theirs.QLearner(n_actions, base_model=forest)
    else:
        options: dict[str, Any] = {
            "learning_rate_init": 0.005,
            "max_iter": epochs,
            "random_state": 0,
        }
        learner = theirs.NNPolicyLearner(n_actions, 1, width, "ipw", **options)
    learner.fit(**given)
    return learner.predict(case.context)[:, :, 0].argmax(axis=1)


def _epochs(rows: pd.DataFrame, cell: tuple) -> int:
    """As many as take `TIME_FACTOR` times our processor time, with a margin."""
    seconds = rows.set_index(_CELL)["seconds"].sort_index()[cell[:2]]
    return math.ceil(1.3 * TIME_FACTOR * seconds["auto"] * BRIEF_EPOCHS / seconds[THEIRS[-2]])


def _run(name: str, cell: tuple, options: argparse.Namespace, store: Store) -> None:
    warnings.simplefilter("ignore")
    logging, seed, method = cell
    case = (
        synthetic_case(seed) if name == SYNTHETIC else real_case(name, options.data, logging, seed)
    )
    start, used, feedback = time.process_time(), method, case.feedback
    if method in OBJECTIVES:
        items, used = case.ours(method)
    elif method == BASELINE:
        items = np.full(
            len(case.context), np.bincount(feedback["action"], feedback["reward"]).argmax()
        )
    elif method in (ALS, BOOSTING):
        if name == SYNTHETIC:  # No user comes twice.
            return
        tried = by_als(case) if method == ALS else [by_boosting(case)]
        items = max(tried, key=lambda own: case.rewards(own).mean())
    elif feedback["n_actions"] <= MAX_DENSE_ACTIONS:
        is_long = method == THEIRS[-1]
        items = _by_obp(method, case, _epochs(store.read(name), cell) if is_long else BRIEF_EPOCHS)
    else:
        return
    found, rewards = (
        {"best": case.best, "seconds": time.process_time() - start},
        case.rewards(items),
    )
    found |= {"value": rewards.mean(), "on_new": rewards[case.is_new].mean()}
    store.add(setting=name, **dict(zip(_CELL, cell, strict=True)), used=used, **found)


def ratios(rows: pd.DataFrame, column: str = "value") -> dict[str, float]:
    """Geometric means over the cells. A log's best of OBP, or of ALS, is picked by true value."""
    values = rows.pivot_table(column, ["setting", "logging", "seed"], "estimator")
    values = values.reindex(columns=["auto", BASELINE, ALS, BOOSTING, *THEIRS])
    values["theirs"] = values[list(THEIRS)].max(axis=1)
    values["best"] = rows.groupby(["setting", "logging", "seed"])["best"].first()
    is_made = values.index.get_level_values("setting") == SYNTHETIC
    regrets = values[is_made].rsub(values["best"][is_made], axis=0)

    def mean(table: pd.DataFrame, other: str) -> float:
        cells = table[["auto", other]].dropna().groupby(level=[0, 1]).mean()
        return float(np.exp(np.log(cells["auto"] / cells[other]).mean()))

    return {
        "Real sets: value over the best-clicked item's": mean(values[~is_made], BASELINE),
        "Real sets: value over that of OBP's best": mean(values[~is_made], "theirs"),
        "Real sets: value over that of the best ALS": mean(values[~is_made], ALS),
        "Real sets: value over the boosted ranker's": mean(values[~is_made], BOOSTING),
        "Synthetic: regret over that of OBP's best": mean(regrets, "theirs"),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.learning", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: {SYNTHETIC} and {', '.join(SETS)}")
    add("--data", type=Path, help="as for benchmarks.recommenders")
    add("--methods", nargs="+", default=[BASELINE, ALS, BOOSTING, *OBJECTIVES, *THEIRS])
    add("--logging", nargs="+", default=["uniform", "popularity", "old model"])
    add("--seeds", type=int, nargs=2, default=(0, 1), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "learning.sqlite")
    add("--out", type=Path, help="a folder for values.csv; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, methods = Store(options.store, _SCHEMA), options.methods
    names = options.names or [SYNTHETIC, *(SETS if options.data else ())]
    # The long run of NNPolicyLearner is sized by the times of the others.
    for stage in ([m for m in methods if m != THEIRS[-1]], [m for m in methods if m == THEIRS[-1]]):
        tasks = []
        for name in names:
            stored = set(store.read(name)[_CELL].itertuples(index=False, name=None))
            logging = ["softmax"] if name == SYNTHETIC else options.logging
            cells = itertools.product(logging, range(*options.seeds), stage)
            tasks += [
                joblib.delayed(_run)(name, c, options, store) for c in cells if c not in stored
            ]
        run_logs(tasks, options.jobs)
    rows = pd.concat(map(store.read, names))
    path = options.out / "values.csv" if options.out else options.store.with_suffix(".csv")
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.to_csv(path, index=False, float_format="%.4g")
    for column in ("seconds", "value", "on_new"):
        table = rows.pivot_table(column, ["setting", "logging"], "estimator")
        print(f"\n{column}\n{table.to_string(float_format='{:.3g}'.format)}")
        for label, found in ratios(rows, column).items() if column != "seconds" else ():
            print(f"{label}: {found:.3g}")


if __name__ == "__main__":
    main()
