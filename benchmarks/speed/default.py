"""The default command beside a hand-written Polars join: `python -m benchmarks.speed.default`.

Each is timed as a process of its own, from its start to its answer.
"""

from __future__ import annotations

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit

import obp_mips

from .measure import report, seconds

N_ITEMS, N_USERS, TOP_K, WIDTH, ROWS_PER_FILE = 100_000, 200_000, 10, 4, 1_000_000
CONTEXT = [f"x{k}" for k in range(WIDTH)]
BY_HAND = f"""
import polars as pl
shown = pl.scan_parquet("target.parquet").select("user_id", "item_id", chance=1 / {TOP_K})
joined = pl.scan_parquet("logs/*.parquet").join(shown, on=["user_id", "item_id"], how="left")
weight = pl.col("chance").fill_null(0) / pl.col("propensity")
print(joined.select((weight * pl.col("click")).sum() / weight.sum()).collect())
"""
COMMAND = "-m obp_mips evaluate logs --items items.parquet --target target.parquet --top-k 10"
LOGGING = {"uniform": "--logging uniform", "propensities": "--propensity propensity"}


def lists_of(rng: np.random.Generator, n_users: int) -> dict[str, np.ndarray]:
    steps = rng.integers(1, N_ITEMS // TOP_K, (n_users, TOP_K))
    user, rank = np.divmod(np.arange(steps.size), TOP_K)
    shown = (steps.cumsum(axis=1) + rng.integers(N_ITEMS, size=(n_users, 1))) % N_ITEMS
    return {"user_id": user, "item_id": shown.ravel(), "rank": rank + 1}


def write_tables(
    folder: Path, n_files: int, n_users: int = N_USERS, times: range = range(0)
) -> None:
    """Logs that `folder` holds already are kept. Each round has one of the `times`, if any."""
    rng = np.random.default_rng(0)
    context, category = rng.normal(size=(n_users, WIDTH)), rng.integers(50, size=N_ITEMS)
    tastes, appeal = rng.normal(0, 0.2, (50, WIDTH)), rng.normal(0, 0.3, N_ITEMS)
    items: dict[str, np.ndarray] = {
        "category_id": category,
        "brand_id": rng.integers(200, size=N_ITEMS),
    }
    items |= {"item_id": np.arange(N_ITEMS), "price": rng.lognormal(3, 0.6, N_ITEMS)}
    pq.write_table(pa.table(items), folder / "items.parquet")
    pq.write_table(pa.table(lists_of(rng, n_users)), folder / "target.parquet")
    (folder / "logs").mkdir(exist_ok=True)
    for i in range(len(list(folder.glob("logs/*"))), n_files):
        rng = np.random.default_rng([1, i])
        user, item = (rng.integers(n, size=ROWS_PER_FILE) for n in (n_users, N_ITEMS))
        x = context[user]
        rate = expit(np.einsum("ik,ik->i", x, tastes[category[item]]) + appeal[item] - 3.2)
        logs = {"user_id": user, "item_id": item, "click": rng.binomial(1, rate)}
        logs |= {
            "propensity": np.full(len(user), 1 / N_ITEMS),
            **dict(zip(CONTEXT, x.T, strict=True)),
        }
        logs |= {"timestamp": rng.integers(times.start, times.stop, len(user))} if times else {}
        pq.write_table(pa.table(logs), folder / "logs" / f"{i:03}.parquet")


def run(folder: Path, *arguments: str) -> float:
    """The peak MB of a Python process."""
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return usage.ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.default", description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[10, 100], help="of rows")
    compileall.compile_dir(obp_mips.__path__[0], quiet=1)  # As an install does, and Polars's did.
    words = f"{COMMAND} --cluster user_id --context {' '.join(CONTEXT)}"
    with tempfile.TemporaryDirectory() as name:
        for n_files in sorted(parser.parse_args().millions):
            write_tables(folder := Path(name), n_files)
            for label, flags in LOGGING.items():
                ours = partial(run, folder, *f"{words} {flags}".split())
                peak, what = ours(), f"{n_files} million rows, {label}"
                by_hand = partial(run, folder, "-c", BY_HAND)
                taken, theirs = seconds(ours, by_hand, repeats=3 if n_files <= 10 else 1)
                detail = f"{taken:.1f} s against {theirs:.2f} s"
                report(f"{what}: time over the join", taken / theirs, detail, at_most=4)
                report(f"{what}: peak MB", peak, at_most=1200)


if __name__ == "__main__":
    main()
