"""False "better" verdicts: `python -m benchmarks.learning.nulls --data DIR`.

A click depends on the user and not on the item, so every policy has the logging policy's value.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

import obp_mips as om

from ..questions.worlds import SHOPS, world_of
from ..runner.store import Store

N_ROUNDS = 20_000
LOGGING = ("uniform", "old model")
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, estimator TEXT, seed INTEGER, verdict TEXT, covered INTEGER,
    PRIMARY KEY (setting, estimator, seed))"""


def _run(name: str, logging: str, seed: int, data: Path | None, store: Store) -> None:
    world, rng = world_of(name, data), np.random.default_rng(seed)
    log = world.log(logging, "ranks", N_ROUNDS, seed)[["user", "item_id", "propensity"]]
    seen = world.context[:, 0] / world.context[:, 0].std()
    rate = expit(0.5 * (seen - seen.mean()) + rng.normal(0, 0.5, len(seen)) - 3)
    learned = om.learn(
        log.assign(click=1 * (rng.random(N_ROUNDS) < rate[log["user"]])),
        world.items,
        users=pd.DataFrame(world.context).add_prefix("x").rename_axis("user"),
        propensity="propensity",
        cluster="user",
        random_state=seed,
    )
    found = learned.report.policies["learned"]
    row = {"verdict": found.verdict, "covered": int(found.lift.lower <= 0 <= found.lift.upper)}
    store.add(setting=name, estimator=logging, seed=seed, **row)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.learning.nulls", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=SHOPS, metavar="NAME", help="with --data, also the real sets")
    add("--data", type=Path, help="as for benchmarks.recommenders")
    add("--seeds", type=int, default=20)
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "nulls.sqlite")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store = Store(options.store, _SCHEMA)

    def stored() -> pd.DataFrame:
        return pd.concat(map(store.read, options.names)).set_index(["setting", "estimator", "seed"])

    done, cells = stored().index, itertools.product(options.names, LOGGING, range(options.seeds))
    joblib.Parallel(options.jobs)(
        joblib.delayed(_run)(*cell, options.data, store) for cell in cells if cell not in done
    )
    rows = stored().rename_axis(["world", "logging", "seed"])
    print(rows.groupby(level=[0, 1])["verdict"].value_counts().unstack(fill_value=0))
    print(f"The lift's interval holds 0 in {rows['covered'].mean():.1%} of {len(rows)} logs.")


if __name__ == "__main__":
    main()
