"""The default estimator with each of its constants switched off in turn, on the same logs.

`python -m benchmarks.constants --data FOLDER`. The logs are not those of `benchmarks.recommenders`.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd

from obp_mips.estimators import ESTIMATORS, Adaptive
from obp_mips.estimators.adaptive.constants import Constants

from ..recommenders import made
from ..recommenders.interactions import SETS
from ..recommenders.real import real_world
from ..recommenders.world import FORMS, Recommender, World
from ..runner.parallel import run_logs
from ..runner.store import Store

DEFAULT, NEVER = Constants(), 1e9
FIRST_SEED, N_ROUNDS = 5000, 20_000
#: The values that switch a constant off or move it far: of `Linear`, and of the default itself.
OF_FEATURES: dict[str, Any] = {
    "sweeps": 3,
    "first_variance": 0.03,
    "least_variance": 1e-9,
    "max_step": NEVER,
    "max_deviation": NEVER,
}
OF_DEFAULT: dict[str, Any] = {
    "error": 0.05,
    "scale_factor": 1.5,
    "scale_powers": (0,),
    "skill_power": 0,
    "half_trust": 1,
    "min_effective_share": 0,
    "min_narrowing": 1,
}
_CELL = ["setting", "logging", "form", "seed"]
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, logging TEXT, form TEXT, seed INTEGER, candidate TEXT, estimator TEXT,
    truth REAL, logged REAL, value REAL, lower REAL, upper REAL,
    PRIMARY KEY (setting, logging, form, seed, candidate, estimator))"""


def variants() -> dict[str, Adaptive]:
    changed = {name: replace(DEFAULT, **{name: off}) for name, off in OF_DEFAULT.items()}
    for name, off in OF_FEATURES.items():
        changed[name] = replace(DEFAULT, features=replace(DEFAULT.features, **{name: off}))
    return {name: Adaptive(constants=constants) for name, constants in changed.items()}


@lru_cache(maxsize=1)
def _world(setting: str, data: Path) -> World:
    name, _, change = setting.partition(", ")
    if name not in SETS:
        world = made.trap_world(2) if name == "trap" else made.features_world(10_000, 2)
    else:
        world = real_world(SETS[name](data / name))
    if change == "blind":  # Three lists for everyone, which know nothing that the features do not.
        world, users = made.features_world(1000, 2), np.ones((made.N_USERS, 1))
        scores = np.random.default_rng(0).normal(size=(3, 1000, 1))
        return replace(
            world, candidates={str(i): Recommender(users, s) for i, s in enumerate(scores)}
        )
    if change == "no exploration":
        policy = next(p for p in world.logging.values() if isinstance(p, Recommender))
        return replace(world, logging={"old model": replace(policy, epsilon=0.0)})
    return {"revenue": made.with_revenue, "ratings": made.with_ratings}.get(change, replace)(world)


def _cells(n_logs: int) -> Iterator[tuple[str, str, str, int]]:
    two, real = ["ranks", "propensities"], ["uniform", "popularity", "old model"]
    kinds = [
        (list(SETS), real, FORMS, 1),
        (["features"], real[:2], FORMS, 3),
        (["features, blind"], real[:2], two[:1], 5),
        (["trap"], ["production"], FORMS, 2),
        (["ml-100k, no exploration"], real[2:], FORMS[:3], 2),
        (["ml-100k, revenue", "ml-100k, ratings"], real[::2], two, 2),
        (["features, revenue", "features, ratings"], real[:2], two, 2),
    ]
    for settings, logging, forms, times in kinds:
        yield from itertools.product(settings, logging, forms, range(times * n_logs))


def _run(cell: tuple[str, str, str, int], names: list[str], data: Path, store: Store) -> None:
    (setting, logging, form, seed), world = cell, _world(cell[0], data)
    number = FIRST_SEED + 10 * seed + FORMS.index(form)
    fewest_draws = mock.patch("obp_mips.policies.pair.TOTAL_DRAWS", 0)  # They are most of the time.
    with mock.patch.dict(ESTIMATORS, variants()), fewest_draws:
        report = world.evaluate(logging, form, N_ROUNDS, number, ["adaptive", *names])
    known = {"setting": setting, "logging": logging, "form": form, "seed": seed}
    known["logged"] = world.value(world.logging[logging], form)
    store.add_all(
        known
        | {"candidate": name, "estimator": key, "truth": world.value(world.candidates[name], form)}
        | {"value": interval.value, "lower": interval.lower, "upper": interval.upper}
        for name, policy in report.policies.items()
        for key, interval in policy.estimates.items()
    )


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """By constant and kind of world. The error and the width are relative to the default's."""
    kinds = rows["setting"].str.partition(", ")
    rows = rows.assign(
        kind=kinds[2].where(kinds[2] != "", kinds[0].mask(kinds[0].isin(SETS), "real")),
        error=(rows["value"] - rows["truth"]) ** 2,
        coverage=rows["truth"].between(rows["lower"], rows["upper"]),
        width=np.log(rows["upper"] - rows["lower"]).replace(np.inf, np.nan),  # If withheld.
    )
    cells = rows.groupby(["estimator", "kind", *_CELL[:3]])[["error", "coverage", "width"]].mean()
    table = cells.assign(error=np.log(cells["error"])).groupby(["estimator", "kind"]).mean()
    ratios = np.exp(table[["error", "width"]].sub(table.loc["adaptive"], level="kind"))
    return table.assign(error=ratios["error"], width=ratios["width"])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.constants", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="CONSTANT", help="default: all")
    add("--data", type=Path, required=True, help=f"a folder that holds {', '.join(SETS)}")
    add("--logs", type=int, default=1, help="per cell of the real sets; the others get more")
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "constants.sqlite")
    add("--out", type=Path, help="a CSV file for the table")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    options = parser.parse_args(argv)
    names, store = options.names or list(variants()), Store(options.store, _SCHEMA)
    if unknown := set(names) - variants().keys():
        parser.error(f"CONSTANT must be some of {[*variants()]}, but there is {sorted(unknown)}")
    cells = list(_cells(options.logs))

    def stored() -> pd.DataFrame:
        return pd.concat(map(store.read, dict.fromkeys(cell[0] for cell in cells)))

    done = stored().groupby(_CELL)["estimator"].agg(set).to_dict()
    wanted = {cell: [k for k in names if k not in done.get(cell, ())] for cell in cells}
    tasks = [joblib.delayed(_run)(c, new, options.data, store) for c, new in wanted.items() if new]
    run_logs(tasks, options.jobs)
    rows = stored()
    table = summary(rows[rows["estimator"].isin(["adaptive", *names])])
    if options.out:
        table.to_csv(options.out, float_format="%.3f")
    print(table.unstack().swaplevel(axis=1).sort_index(axis=1).round(2).to_string())
