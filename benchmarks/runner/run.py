"""Run whatever an experiment still lacks, and read its rows back."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from pathlib import Path

import joblib
import pandas as pd

import obp_mips as om

from .case import Case, Setting, key_of
from .estimators import ESTIMATORS
from .experiment import Experiment
from .parallel import run_logs
from .store import Store

DEFAULT_STORE = Path(__file__).parents[1] / "runs" / "results.sqlite"


def run(
    experiment: Experiment, profile: str = "quick", store: Path = DEFAULT_STORE, jobs: int = -1
) -> pd.DataFrame:
    """Return the experiment's rows, computing those that `store` does not hold yet."""
    results, points = Store(store), list(experiment.points(profile))
    tasks = []
    for point in points:
        stored = results.read(key_of(point.setting))
        make = experiment.sources[point.setting["source"]]
        done = set(zip(stored["seed"], stored["estimator"], strict=True))
        for seed in range(max(point.seeds.values())):
            names = [k for k, n in point.seeds.items() if seed < n and (seed, k) not in done]
            if names:
                tasks.append(joblib.delayed(_estimate)(make, point.setting, seed, names, results))
    run_logs(tasks, jobs)

    parts = []
    for point in points:
        stored = results.read(key_of(point.setting)).assign(label=point.label)
        parts += [
            stored[(stored["estimator"] == name) & (stored["seed"] < n_seeds)]
            for name, n_seeds in point.seeds.items()
        ]
    return pd.concat(parts, ignore_index=True).drop(columns="setting")


def _estimate(
    make: Callable[..., Case], setting: Setting, seed: int, names: list[str], results: Store
) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # OBP and scikit-learn warn on every log.
        case = make(seed, **{key: value for key, value in setting.items() if key != "source"})
        for name in names:
            start = time.perf_counter()
            found = ESTIMATORS[name](case)
            row = _describe(found) if isinstance(found, om.Estimate) else {"value": float(found)}
            results.add(
                **row,
                setting=key_of(setting),
                seed=seed,
                estimator=name,
                world=case.world,
                truth=case.truth,
                seconds=time.perf_counter() - start,
            )


def _describe(found: om.Estimate) -> dict[str, float]:
    return {
        "value": found.value,
        "lower": found.lower,
        "upper": found.upper,
        "normal_half_width": 1.96 * found.std_error,
        "n_warnings": len(found.warnings),
    }
