"""Pools and counts at scale: `python -m benchmarks.speed.serving [--data FOLDER]`.

A million requests show five of a pool of 100, from a million items, and explore the third slot.
Each form is run once, so on a fresh install the first figure includes compiling the kernels.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import obp_mips as om

from .default import run
from .measure import report, seconds

N_ITEMS, N_USERS, POOL, N_SLOTS, PART = 1_000_000, 100_000, 100, 5, 50_000
COMMAND = (
    "-m obp_mips evaluate logs --items items.parquet --pool pools --position position --request "
    "request --factors users.parquet vectors.parquet --estimators"
)
READ = "import pandas; pandas.read_parquet('pools')"
STATED = (
    "--logging production.parquet --logging-epsilon 1 --logging-explore-slots 3 --logging-distinct"
)


def write_tables(folder: Path, n_requests: int, pool_size: int = POOL) -> None:
    rng, ids = np.random.default_rng(0), np.arange(N_ITEMS)
    users, items = (rng.normal(size=(n, 16)).astype(np.float32) / 2 for n in (N_USERS, N_ITEMS))
    score = rng.permutation(N_ITEMS).astype(np.float32)

    def write(name: str, **columns: np.ndarray) -> None:
        (folder / name).parent.mkdir(exist_ok=True)
        lists = {
            k: pa.FixedSizeListArray.from_arrays(v.ravel(), v.shape[1])
            for k, v in columns.items()
            if v.ndim > 1
        }
        pq.write_table(pa.table(columns | lists), folder / f"{name}.parquet")

    write("items", item_id=ids, kind=ids % 50, brand_id=rng.integers(300, size=N_ITEMS))
    write("users", user_id=np.arange(N_USERS), vector=users)
    write("vectors", item_id=ids, vector=items)
    write("production", item_id=ids, score=score)
    for first in range(0, n_requests, PART):
        request, user = np.arange(first, first + PART), rng.integers(N_USERS, size=PART)
        pool = rng.integers(N_ITEMS // pool_size, size=(PART, pool_size)) * pool_size
        pool += np.arange(pool_size)
        write(f"pools/{first}", request=np.repeat(request, pool_size), item_id=pool.ravel())
        ranked = np.take_along_axis(pool, np.argsort(-score[pool], axis=1), 1)
        shown, slot = ranked[:, :N_SLOTS].copy(), np.tile(np.arange(1, N_SLOTS + 1), PART)
        shown[:, 2] = ranked[np.arange(PART), rng.choice([2, *range(N_SLOTS, pool_size)], PART)]
        rate = 0.2 / (1 + np.exp(-np.einsum("rd,rkd->rk", users[user], items[shown]).ravel()))
        columns = {"request": request, "user_id": user}
        write(
            f"logs/{first}",
            **{name: np.repeat(column, N_SLOTS) for name, column in columns.items()},
            **{
                "position": slot,
                "item_id": shown.ravel(),
                "click": 1 * (rng.random(len(slot)) < rate / slot**0.5),
            },
            propensity=np.where(slot == 3, 1 / (pool_size - N_SLOTS + 1), 1.0),
        )


def pools(n_requests: int, estimators: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        write_tables(folder := Path(name), n_requests)
        weights = ["--slot-weights", *(str(k**-0.5) for k in range(1, N_SLOTS + 1))]
        for estimator in estimators:
            for form, known in (("stated", STATED), ("propensities", "--propensity propensity")):
                words = [*f"{COMMAND} {estimator} {known}".split(), *weights]
                (read,), start = seconds(partial(run, folder, "-c", READ)), time.perf_counter()
                peak, taken = run(folder, *words), time.perf_counter() - start
                what, detail = f"{estimator}, {form}", f"{taken:.0f} s against {read:.1f} s"
                report(f"{what}: time over a read of the pools", taken / read, detail, at_most=8)
                report(f"{what}: peak GB", peak / 1000, at_most=1.5)


def counts(data: Path) -> None:
    """Beside as many single impressions, drawn from the same tests."""
    rows = pd.read_parquet(data / "upworthy" / "variants.parquet").rename(
        columns={"variant_id": "item_id"}
    )
    items, rng = (
        rows[["item_id"]].assign(length=rows["headline"].str.len()),
        np.random.default_rng(0),
    )
    single = rows.sample(len(rows), replace=True, weights="impressions", random_state=0)
    single["clicks"] = 1 * (rng.random(len(rows)) < single["clicks"] / single["impressions"])
    target, pool = items.rename(columns={"length": "score"}), rows[["test_id", "item_id"]]
    work = partial(
        om.evaluate, items=items, target=target, logging="uniform", pool=pool, reward="clicks"
    )
    works = partial(work, single), partial(work, rows, count="impressions")
    seconds(*works)
    plain, counted = seconds(*works, repeats=5)
    report(
        "Upworthy's counts: time over as many single rows",
        counted / plain,
        f"{counted:.2f} s against {plain:.2f} s",
        at_most=3,
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.serving", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds upworthy/variants.parquet")
    parser.add_argument("--requests", type=int, default=1_000_000)
    parser.add_argument("--estimators", nargs="+", default=["snips", "adaptive"])
    options = parser.parse_args()
    if options.data:
        counts(options.data)
    if options.requests:
        pools(options.requests, options.estimators)


if __name__ == "__main__":
    main()
