"""`evaluate` on a real production log, with no propensities and many columns.

`python -m benchmarks.speed.production --data FOLDER`. The folder holds `kuairand/log.parquet`,
`users.parquet` and `videos.parquet`, from KuaiRand-Pure (Gao et al., 2022).
"""

from __future__ import annotations

import argparse
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import obp_mips as om
from obp_mips.prepare.log.users import MAX_CONTEXT_COLUMNS

from .measure import process_peak_mb, report

N_SHOWN, WARM_UP_ROUNDS = 50, 2000


def widened(users: pd.DataFrame, n_columns: int) -> pd.DataFrame:
    """The further columns are the real ones again, each shuffled between the users."""
    rng, real = np.random.default_rng(0), list(users.columns.drop("user_id"))
    names = (real[j % len(real)] for j in range(n_columns - len(real)))
    more = {f"{name}_{j}": rng.permutation(users[name]) for j, name in enumerate(names)}
    return users.join(pd.DataFrame(more, index=users.index))


def run(log: pd.DataFrame, users: pd.DataFrame, videos: pd.DataFrame) -> om.Report:
    clicked = log.groupby("video_id")["is_click"].sum().nlargest(N_SHOWN).index
    target = {"most clicked": pd.DataFrame({"video_id": clicked, "probability": 1 / N_SHOWN})}
    columns = {"action": "video_id", "reward": "is_click", "cluster": "user_id"}
    return om.evaluate(log, videos, target, users=users, **columns)


def measure(folder: Path, copies: int, n_columns: int) -> tuple[float, float, om.Report]:
    """Seconds once the kernels are loaded, the process's peak MB, and the report."""
    log, users, videos = (
        pd.read_parquet(folder / f"{name}.parquet") for name in ("log", "users", "videos")
    )
    run(log[:WARM_UP_ROUNDS], users, videos)
    log, users = pd.concat([log] * copies, ignore_index=True), widened(users, n_columns)
    start = time.perf_counter()
    result = run(log, users, videos)
    return time.perf_counter() - start, process_peak_mb(), result


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.production", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds kuairand")
    folder = parser.parse_args(argv).data / "kuairand"

    def apart(copies: int, n_columns: int) -> tuple[float, float, om.Report]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, folder, copies, n_columns).result()

    n_real = pd.read_parquet(folder / "users.parquet").shape[1] - 1
    seconds, peak, result = apart(1, n_real)
    print(result, end="\n\n")
    report("The log as it is: seconds", seconds, at_most=30)
    report("The log as it is: peak MB of the process", peak, at_most=2000)
    larger = {"Ten times the rows": (10, n_real), "The most user columns": (1, MAX_CONTEXT_COLUMNS)}
    for label, (copies, n_columns) in larger.items():
        longer, peak, _ = apart(copies, n_columns)
        detail, growth = f"{longer:.0f} s, {peak:,.0f} MB", copies * n_columns / n_real
        report(f"{label}: times as long", longer / seconds, detail, at_most=round(growth, 1))


if __name__ == "__main__":
    main()
