"""`evaluate` on 50 million Parquet rows: `python -m benchmarks.tables`.

Each measurement is a process of its own, so its peak memory is the whole of what it needs.
"""

from __future__ import annotations

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from obp_mips import evaluate

from .measure import process_peak_mb, report, seconds

N_ITEMS, ROWS_PER_FILE, N_FILES = 1_000_000, 5_000_000, 10


def write_tables(folder: Path) -> None:
    rng = np.random.default_rng(0)
    ids = 3 * np.arange(N_ITEMS) + 1
    features = {f"f{k}": rng.integers(10, size=N_ITEMS) for k in range(4)}
    pq.write_table(pa.table({"item_id": ids, **features}), folder / "items.parquet")
    target = {"item_id": ids, "probability": rng.dirichlet(np.ones(N_ITEMS))}
    pq.write_table(pa.table(target), folder / "target.parquet")
    for i in range(N_FILES):
        logs = {
            "item_id": rng.choice(ids, ROWS_PER_FILE),
            "click": rng.binomial(1, 0.02, ROWS_PER_FILE),
            "unused": rng.random(ROWS_PER_FILE),
        }
        pq.write_table(pa.table(logs), folder / f"logs-{i}.parquet")


def measure(folder: Path, n_files: int) -> tuple[float, float, float]:
    """The peak MB of `evaluate`, its seconds, and those of only reading its columns."""
    logs = sorted(folder.glob("logs-*"))[:n_files]
    items, target = folder / "items.parquet", folder / "target.parquet"

    def ours() -> None:
        evaluate(logs, items, target, "uniform", estimators=["mips"])

    def read() -> None:
        for path in logs:
            pq.read_table(path, columns=["item_id", "click"])

    ours()
    peak = process_peak_mb()
    taken, reading = seconds(ours, read, repeats=3)
    return peak, taken, reading


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name:
        write_tables(Path(name))
        found = []
        for n_files in (1, N_FILES):
            with ProcessPoolExecutor(1, spawn) as pool:
                found.append(pool.submit(measure, Path(name), n_files).result())
    (small, _, _), (peak, taken, reading) = found
    detail = f"{taken:.1f} s against {reading:.2f} s"
    report("50 million rows: time over reading the columns", taken / reading, detail, at_most=5)
    report("50 million rows: peak MB of the whole process", peak, at_most=2000)
    detail = f"{small:.0f} MB at 5 million"
    report("Peak memory at 50 over that at 5 million rows", peak / small, detail, at_most=1.25)
