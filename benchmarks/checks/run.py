"""Right and wrong verdicts on real interactions, where a check has something to find."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from ..production.shop import Shop
from ..recommenders.interactions import SETS
from ..runner.parallel import run_logs
from ..runner.store import Store
from ..serving.world import World
from ..study_runs import parser_of
from . import leaks, lists, propensities, slots

STUDIES = {
    "slots": (slots.rows, slots.CURVES),
    "propensities": (propensities.rows, propensities.ERRORS),
    "rows": (propensities.rows, propensities.ROWS),
    "leaks": (leaks.rows, leaks.LOGS),
    "lists": (lists.rows, lists.LENGTHS),
}
CLEAR_LIFT = 0.2
_LOG = ["world", "variant", "seed"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, world TEXT, variant TEXT, seed INTEGER, form TEXT, candidate TEXT,
    estimator TEXT, truth REAL, logged REAL, lower REAL, upper REAL, least REAL, most REAL,
    verdict TEXT, leak TEXT, codes TEXT,
    PRIMARY KEY (setting, world, variant, seed, form, candidate))"""


@lru_cache(maxsize=1)
def _world(name: str, data: Path) -> World:
    return World(Shop(SETS[name](data / name)))


def _stored(row: dict[str, Any]) -> dict[str, Any]:
    """`least` and `most` span the lift's interval and every check's range."""
    policy = row.pop("report").policies[row["candidate"]]
    ranges = [policy.lift, *getattr(policy, "sensitivity", ())]
    numbers = {
        "truth": row["truth"],
        "logged": row["logged"],
        "lower": policy.lift.lower,
        "upper": policy.lift.upper,
        "least": min(one.lower for one in ranges),
        "most": max(one.upper for one in ranges),
    }
    said = {"verdict": policy.verdict, "leak": policy.leak, "codes": " ".join(policy.warning_codes)}
    return row | {name: float(number) for name, number in numbers.items()} | said


def _run(study: str, log: tuple[str, str, int], data: Path, store: Store) -> None:
    known = {"setting": study, **dict(zip(_LOG, log, strict=True))}
    rows = STUDIES[study][0](_world(log[0], data), *log[1:])
    store.add_all([known | _stored(row) for row in rows])


def summary(rows: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Shares of candidates. `right` is of those with a clear lift."""
    said, lift = rows["verdict"].map({"better": 1, "worse": -1}), rows["truth"] - rows["logged"]
    is_clear = lift.abs() > CLEAR_LIFT * rows["logged"]
    figures = {
        "right": (said == np.sign(lift)).astype(float).where(is_clear),
        "wrong": said == -np.sign(lift),
        "interval_covers": lift.between(rows["lower"], rows["upper"]),
        "ranges_cover": lift.between(rows["least"], rows["most"]),
        "accused": rows["leak"].isin(["trained", "filtered"]),
    }
    groups = rows.assign(**figures, clear=is_clear).groupby(list(by))
    return groups[list(figures)].mean().assign(cases=groups.size(), clear=groups["clear"].sum())


def main(argv: Sequence[str] | None = None) -> None:
    options = parser_of("checks", __doc__, STUDIES, SETS, 5).parse_args(argv)
    store, out = Store(options.store, _SCHEMA), options.out or options.store.parent / "checks"
    out.mkdir(parents=True, exist_ok=True)
    for study in options.studies or STUDIES:
        logs = list(itertools.product(options.worlds, STUDIES[study][1], range(*options.seeds)))
        stored = set(store.read(study)[_LOG].itertuples(index=False, name=None))
        missing = [log for log in logs if log not in stored]
        tasks = [joblib.delayed(_run)(study, log, options.data, store) for log in missing]
        run_logs(tasks, options.jobs)
        rows = store.read(study).merge(pd.DataFrame(logs, columns=_LOG))
        by = ["candidate" if study == "leaks" else "variant", "form"]
        summary(rows, [*by, "world"]).to_csv(out / f"{study}.csv", float_format="%.3g")
        print(summary(rows, by).to_string(float_format="{:.3g}".format), flush=True)
