"""A team's weekly work, on real interactions where every value is exact."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import joblib
import pandas as pd

from ..production.shop import Shop
from ..recommenders.interactions import SETS
from ..runner.parallel import run_logs
from ..runner.store import Store
from ..study_runs import parser_of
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
    options = parser_of("week", __doc__, STUDIES, ["ml-100k", "jester"], 20).parse_args(argv)
    store, out = Store(options.store, _SCHEMA), options.out or options.store.parent / "week"
    out.mkdir(parents=True, exist_ok=True)
    logs = list(itertools.product(options.worlds, range(*options.seeds)))
    for study in options.studies or STUDIES:
        stored = set(store.read(study)[_LOG].itertuples(index=False, name=None))
        missing = [log for log in logs if log not in stored]
        tasks = [joblib.delayed(_run)(study, *log, options.data, store) for log in missing]
        run_logs(tasks, options.jobs)
        rows = store.read(study).merge(pd.DataFrame(logs, columns=_LOG))
        table = rows.groupby(["figure", "variant", "world"])["value"].agg(["mean", "size"])
        table.to_csv(out / f"{study}.csv", float_format="%.3g")
        print(table["mean"].unstack().to_string(float_format="{:.3g}".format), flush=True)
