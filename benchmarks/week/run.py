"""A team's weekly work, on real interactions where every value is exact."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import joblib
import pandas as pd

from obp_mips.progress import Progress

from ..production.shop import Shop
from ..recommenders.interactions import SETS
from ..runner.store import Store
from . import studies
from .world import World

STUDIES = {
    "models": studies.click_models,
    "looks": studies.daily_looks,
    "sweeps": studies.sweeps,
    "guardrails": studies.guardrails,
}
_LOG = ["world", "seed"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, world TEXT, seed INTEGER, variant TEXT, candidate TEXT, figure TEXT,
    estimator TEXT, value REAL, PRIMARY KEY (setting, world, seed, variant, candidate, figure))"""


@lru_cache(maxsize=1)
def _world(name: str, data: Path) -> World:
    return World(Shop(SETS[name](data / name)))


def _run(study: str, world: str, seed: int, data: Path, store: Store) -> None:
    known = {"setting": study, "world": world, "seed": seed}
    store.add_all(
        known | {"variant": variant, "candidate": name, "figure": figure, "value": float(value)}
        for variant, name, figure, value in list(STUDIES[study](_world(world, data), seed))
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.week", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"default: {', '.join(STUDIES)}")
    add("--data", type=Path, required=True, help="as for benchmarks.recommenders")
    add("--worlds", nargs="+", choices=list(SETS), default=["ml-100k", "jester"])
    add("--seeds", type=int, nargs=2, default=(100, 120), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "week.sqlite")
    add("--out", type=Path, help="for the tables; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    store, out = Store(options.store, _SCHEMA), options.out or options.store.parent / "week"
    out.mkdir(parents=True, exist_ok=True)
    logs = list(itertools.product(options.worlds, range(*options.seeds)))
    for study in options.studies or STUDIES:
        stored = set(store.read(study)[_LOG].itertuples(index=False, name=None))
        missing = [log for log in logs if log not in stored]
        tasks = [joblib.delayed(_run)(study, *log, options.data, store) for log in missing]
        with Progress(len(tasks), "logs") as progress:
            for _ in joblib.Parallel(options.jobs, return_as="generator_unordered")(tasks):
                progress.advance(1)
        rows = store.read(study).merge(pd.DataFrame(logs, columns=_LOG))
        table = rows.groupby(["figure", "variant", "world"])["value"].agg(["mean", "size"])
        table.to_csv(out / f"{study}.csv", float_format="%.3g")
        print(table["mean"].unstack().to_string(float_format="{:.3g}".format), flush=True)
