"""The memory of `evaluate` on large recommenders: `python -m benchmarks.speed.lists`."""

from __future__ import annotations

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import obp_mips as om

from .measure import process_peak_mb, report

N_ITEMS, N_ROUNDS = 100_000, 500_000
N_LISTS, N_RANKS = 1_000_000, 100
N_VECTORS, N_FACTORS = 100_000, 32


def write_tables(folder: Path) -> None:
    rng = np.random.default_rng(0)

    def write(name: str, **columns: object) -> None:
        pq.write_table(pa.table(columns), folder / f"{name}.parquet")

    write("items", item_id=np.arange(N_ITEMS), category_id=rng.integers(50, size=N_ITEMS))
    for name, n_users in (("ranks", N_LISTS), ("factors", N_VECTORS)):
        user, item = (rng.integers(n, size=N_ROUNDS) for n in (n_users, N_ITEMS))
        write(f"log-{name}", user=user, item_id=item, click=rng.binomial(1, 0.05, N_ROUNDS))
    for i, users in enumerate(np.split(np.arange(N_LISTS), 20)):
        items = rng.integers(1, N_ITEMS // N_RANKS, (len(users), N_RANKS)).cumsum(axis=1)
        write(
            f"ranks-{i}",
            user=users.repeat(N_RANKS),
            item_id=items.ravel(),
            score=rng.random(items.size),
        )
    for name, key in (("user", "user"), ("item", "item_id")):
        vectors = rng.normal(size=(N_VECTORS, N_FACTORS)).astype(np.float32)
        write(f"{name}-factors", **{key: np.arange(N_VECTORS), "vector": list(vectors)})


def measure(folder: Path, form: str) -> float:
    policy: object = om.Ranked(folder / "ranks-*.parquet", top_k=10)
    if form == "factors":
        policy = om.Factors(folder / "user-factors.parquet", folder / "item-factors.parquet", 10)
    om.evaluate(folder / f"log-{form}.parquet", folder / "items.parquet", policy, "uniform")
    return process_peak_mb()


if __name__ == "__main__":
    labels = {"ranks": "A million lists of 100", "factors": "100,000 users by 100,000 items"}
    with tempfile.TemporaryDirectory() as scratch:
        write_tables(Path(scratch))
        for form, label in labels.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                peak = pool.submit(measure, Path(scratch), form).result()
            report(f"{label}: peak MB of the process", peak, at_most=4000)
