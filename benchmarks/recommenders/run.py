"""The default estimator beside self-normalized IPS, where every policy's value is exact."""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import joblib
import pandas as pd

import obp_mips as om

from ..runner.parallel import run_logs
from ..runner.store import Store
from .figure import plot_gains
from .interactions import SETS
from .made import features_world, trap_world
from .real import real_world
from .summary import by_cell, by_family
from .world import FORMS, World

MADE = {"features-10000": 10_000, "features-100000": 100_000, "trap": 20_000}
LOGGING = {"features": ("uniform", "popularity"), "trap": ("production",)}
N_MADE_WORLDS = 2
_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, logging TEXT, rounds INTEGER, form TEXT, seed INTEGER, candidate TEXT,
    estimator TEXT, truth REAL, logged REAL, value REAL, lower REAL, upper REAL, verdict TEXT,
    rests_on TEXT, seconds REAL,
    PRIMARY KEY (setting, logging, rounds, form, seed, candidate, estimator))"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.recommenders", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join([*SETS, *MADE])}")
    add("--data", type=Path, help=f"a folder that holds the folders {', '.join(SETS)}")
    add("--logs", type=int, default=8, help="per cell; the trap gets six times as many")
    add("--rounds", type=int, nargs="+", default=[10_000, 50_000])
    add("--forms", nargs="+", choices=FORMS, default=FORMS)
    add("--estimators", nargs="+", default=["adaptive", "snips"], help="the first gives verdicts")
    add("--alone", action="store_true", help="judge each candidate in a call of its own")
    add("--store", type=Path, default=Path(__file__).parents[1] / "runs" / "recommenders.sqlite")
    add("--out", type=Path, help="for tables and the figure; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    return parser


@lru_cache(maxsize=1)
def _world(name: str, data: Path | None, number: int) -> World:
    if name in MADE:
        return trap_world(number) if name == "trap" else features_world(MADE[name], number)
    assert data is not None
    return real_world(SETS[name](data / name))


def _setting(name: str, options: argparse.Namespace) -> str:
    """Return the name under which a world's rows are stored."""
    return f"{name}, alone" if options.alone else name


def _run(name: str, number: int, cell: tuple, options: argparse.Namespace, store: Store) -> None:
    world, (logging, rounds, form, seed) = _world(name, options.data, number), cell
    start, logged = time.perf_counter(), world.value(world.logging[logging], form)
    log = logging, form, rounds, seed * len(FORMS) + FORMS.index(form)
    policies: dict[str, om.PolicyReport] = {}
    for names in [[one] for one in world.candidates] if options.alone else [[]]:
        policies |= world.evaluate(*log, options.estimators, names).policies
    setting = _setting(name, options)
    known = {"setting": setting, "logging": logging, "rounds": rounds, "form": form, "seed": seed}
    known |= {"logged": logged, "seconds": time.perf_counter() - start}
    store.add_all(
        known
        | {
            "candidate": candidate,
            "estimator": key,
            "truth": world.value(world.candidates[candidate], form),
        }
        | {"value": found.value, "lower": found.lower, "upper": found.upper}
        | {
            k: getattr(policy, k) if key == policy.estimator else None
            for k in ("verdict", "rests_on")
        }
        for candidate, policy in policies.items()
        for key, found in policy.estimates.items()
    )


def _cells(name: str, options: argparse.Namespace) -> Iterator[tuple[str, int, str, int]]:
    logging = LOGGING.get(name.split("-")[0], ("uniform", "popularity", "old model"))
    rounds = [max(options.rounds)] if name == "trap" else options.rounds
    seeds = range(options.logs * (6 if name == "trap" else 1))
    return itertools.product(logging, rounds, options.forms, seeds)


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    names = options.names or [*(SETS if options.data else ()), *MADE]
    for name in names:
        if name not in MADE and not (name in SETS and options.data):
            parser.error(f"{name!r} must be one of {[*MADE]} or, with --data, of {[*SETS]}")
    store, tasks, columns = Store(options.store, _SCHEMA), [], ["logging", "rounds", "form", "seed"]
    for name in names:
        rows = store.read(_setting(name, options))
        stored = rows.groupby(columns)["estimator"].agg(set).to_dict()
        wanted = (
            c for c in _cells(name, options) if not set(options.estimators) <= stored.get(c, set())
        )
        numbered = sorted((cell[-1] % N_MADE_WORLDS * (name in MADE), cell) for cell in wanted)
        tasks += [joblib.delayed(_run)(name, *pair, options, store) for pair in numbered]
    run_logs(tasks, options.jobs)

    parts = [
        store.read(_setting(name, options))
        .assign(setting=name)
        .merge(pd.DataFrame(_cells(name, options), columns=columns))
        for name in names
    ]
    rows = pd.concat(parts).query("estimator in @options.estimators")
    out = options.out or options.store.parent / "recommenders"
    out.mkdir(parents=True, exist_ok=True)
    cells, families = by_cell(rows, options.estimators[0]), by_family(rows, options.estimators[0])
    cells.to_csv(out / "cells.csv", index=False, float_format="%.4g")
    families.to_csv(out / "summary.csv", index=False, float_format="%.4g")
    plot_gains(cells).savefig(out / "gains.png", dpi=90)
    print(families.to_string(index=False, float_format="{:.3g}".format))
