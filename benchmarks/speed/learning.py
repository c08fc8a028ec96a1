"""The time and memory of `learn` on large logs: `python -m benchmarks.speed.learning`."""

from __future__ import annotations

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import obp_mips as om

from .measure import process_peak_mb, report, seconds

N_ROUNDS, N_ITEMS, N_USERS, N_CATEGORIES, WIDTH = 1_000_000, 100_000, 50_000, 50, 8


def write_tables(folder: Path, n_rounds: int, n_items: int) -> None:
    rng = np.random.default_rng(0)
    context, category = rng.normal(size=(N_USERS, WIDTH)), rng.integers(N_CATEGORIES, size=n_items)
    tastes, appeal = rng.normal(0, 0.2, (N_CATEGORIES, WIDTH)), rng.normal(0, 0.3, n_items)
    user, item = (rng.integers(n, size=n_rounds) for n in (N_USERS, n_items))
    rate = expit(np.einsum("ik,ik->i", context[user], tastes[category[item]]) + appeal[item] - 3.2)
    items = {"item_id": range(n_items), "category_id": category, "price": rng.random(n_items)}
    tables = {
        "logs": pd.DataFrame({"user": user, "item_id": item, "click": rng.binomial(1, rate)}),
        "items": pd.DataFrame(items),
        "users": pd.DataFrame(context).add_prefix("x").assign(user=range(N_USERS)),
    }
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet")


def measure(folder: Path) -> tuple[float, float]:
    logs, items, users = (folder / f"{name}.parquet" for name in ("logs", "items", "users"))
    (taken,) = seconds(lambda: om.learn(logs, items, "uniform", users=users).save(folder / "out"))
    return taken, process_peak_mb()


def main() -> None:
    found = []
    for size in ((N_ROUNDS, N_ITEMS), (N_ROUNDS // 10, N_ITEMS), (N_ROUNDS, N_ITEMS // 10)):
        with tempfile.TemporaryDirectory() as name:
            write_tables(Path(name), *size)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found.append(pool.submit(measure, Path(name)).result())
    (taken, peak), *smaller = found
    report("A million rounds, 100,000 items: peak MB", peak, f"{taken:.0f} s", at_most=3000)
    for what, (less, _) in zip(("rounds", "items"), smaller, strict=True):
        report(f"Time for ten times the {what}", taken / less, f"from {less:.0f} s", at_most=12)


if __name__ == "__main__":
    main()
