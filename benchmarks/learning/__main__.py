"""True values of learned policies: `python -m benchmarks.learning --data DIR`."""

from __future__ import annotations

import argparse
import itertools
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
from ..runner.store import Store
from .cases import SYNTHETIC, Case, real_case, synthetic_case

BASELINE, THEIRS = "best-clicked item", ("IPWLearner", "NNPolicyLearner", "QLearner")
MAX_DENSE_ACTIONS = 2000  # Beyond this, OBP's arrays of rounds x actions take many GB.
_CELL = ["logging", "seed", "estimator"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, logging TEXT, seed INTEGER, estimator TEXT, value REAL, best REAL, used TEXT,
    seconds REAL, PRIMARY KEY (setting, logging, seed, estimator))"""


def _by_obp(name: str, case: Case, epochs: int) -> np.ndarray:
    given = dict(case.feedback)
    n_actions, width = given.pop("n_actions"), case.context.shape[1]
    if name == "IPWLearner":  # Its weights must not be negative.
        given["reward"] = given["reward"] - min(0, given["reward"].min())
        learner = theirs.IPWLearner(n_actions, base_classifier=LogisticRegression(max_iter=1000))
    elif name == "QLearner":
        forest = RandomForestRegressor(30, min_samples_leaf=10, max_features=0.3, random_state=0)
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


def _run(name: str, cell: tuple, options: argparse.Namespace, store: Store) -> None:
    warnings.simplefilter("ignore")
    logging, seed, method = cell
    case = (
        synthetic_case(seed) if name == SYNTHETIC else real_case(name, options.data, logging, seed)
    )
    start, used, feedback = time.perf_counter(), method, case.feedback
    if method in OBJECTIVES:
        items, used = case.ours(method)
    elif method == BASELINE:
        items = np.full(
            len(case.context), np.bincount(feedback["action"], feedback["reward"]).argmax()
        )
    elif feedback["n_actions"] <= MAX_DENSE_ACTIONS:
        items = _by_obp(method, case, options.epochs)
    else:
        return
    found = {"value": case.value(items), "best": case.best, "seconds": time.perf_counter() - start}
    store.add(setting=name, **dict(zip(_CELL, cell, strict=True)), used=used, **found)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.learning", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: {SYNTHETIC} and {', '.join(SETS)}")
    add("--data", type=Path, help="as for benchmarks.recommenders")
    add("--methods", nargs="+", default=[BASELINE, *OBJECTIVES, *THEIRS])
    add("--logging", nargs="+", default=["uniform", "popularity", "old model"])
    add("--seeds", type=int, nargs=2, default=(0, 1), metavar=("FIRST", "STOP"))
    add("--epochs", type=int, default=200, help="of NNPolicyLearner")
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "learning.sqlite")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, tasks = Store(options.store, _SCHEMA), []
    names = options.names or [SYNTHETIC, *(SETS if options.data else ())]
    for name in names:
        stored = set(store.read(name)[_CELL].itertuples(index=False, name=None))
        logging = ["softmax"] if name == SYNTHETIC else options.logging
        cells = itertools.product(logging, range(*options.seeds), options.methods)
        tasks += [joblib.delayed(_run)(name, c, options, store) for c in cells if c not in stored]
    joblib.Parallel(options.jobs, batch_size=1)(tasks)
    rows = pd.concat(map(store.read, names))
    for column in ("value", "seconds"):
        table = rows.pivot_table(column, ["setting", "logging"], "estimator")
        print(f"{column}\n{table.to_string(float_format='{:.3g}'.format)}\n")


if __name__ == "__main__":
    main()
