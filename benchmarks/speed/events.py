"""Ten million impressions with a table of clicks, beside a join by hand and the joined log.

`python -m benchmarks.speed.events`. Each is timed as a whole process.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .measure import report

N_USERS, N_ITEMS, RATE, START, DAY = 200_000, 100_000, 0.05, 1_700_000_000_000, 86_400_000
_BY_HAND = """
import polars as pl
log = pl.read_parquet("log.parquet").with_row_index("row")
clicks, ids = pl.read_parquet("clicks.parquet").sort("ts"), ["user_id", "item_id"]
end = max(log["ts"].max(), clicks["ts"].max())
shown = log.select(*ids, "ts", "row").join(clicks, on=ids, how="semi").sort("ts")
rows = clicks.join_asof(shown, on="ts", by=ids, tolerance=3_600_000, check_sortedness=False)["row"]
log = log.with_columns(click=pl.col("row").is_in(rows.implode())).drop("row")
log.filter(pl.col("ts") + 3_600_000 <= end).write_parquet("joined.parquet", compression="snappy")
"""
_EVALUATE = """
import sys
from benchmarks.speed.measure import process_peak_mb
from obp_mips.cli import main
tables = ["--items=items.parquet", "--target=new.parquet", "--logging=uniform"]
main(["evaluate", *sys.argv[1:], *tables, "--json"])
print(process_peak_mb(), file=sys.stderr)
"""


def write_tables(folder: Path, n_rounds: int) -> None:
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"ts": START + np.sort(rng.integers(14 * DAY, size=n_rounds))})
    log["user_id"], log["item_id"] = (rng.integers(n, size=n_rounds) for n in (N_USERS, N_ITEMS))
    clicks = log[rng.random(n_rounds) < RATE]
    clicks = clicks.assign(ts=clicks["ts"] + rng.exponential(600_000, len(clicks)).astype(int))
    tables = {
        "log": log,
        "clicks": clicks,
        "items": pd.DataFrame(
            {"item_id": range(N_ITEMS), "kind_id": rng.integers(50, size=N_ITEMS)}
        ),
        "new": pd.DataFrame(
            {"user_id": range(N_USERS), "item_id": rng.integers(N_ITEMS, size=N_USERS), "rank": 1}
        ),
    }
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.events", description=__doc__)
    parser.add_argument("--rounds", type=int, default=10_000_000)
    root = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})"

    def run(script: str, *words: str) -> tuple[float, subprocess.CompletedProcess]:
        start, command = time.perf_counter(), [sys.executable, "-c", root + script, *words]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        return time.perf_counter() - start, done

    n_rounds, events = (
        parser.parse_args(argv).rounds,
        ["log.parquet", "--events=clicks.parquet", "--events-within=1h"],
    )
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder), 20_000)
        run(_EVALUATE, *events)  # So that the kernels are compiled.
        write_tables(Path(folder), n_rounds)
        by_hand = run(_BY_HAND)[0]
        for label, more in {
            "The default": [],
            "Self-normalized IPS": ["--estimators=snips"],
        }.items():
            (ours, found), (joined, expected) = (
                run(_EVALUATE, *words, *more) for words in (events, ["joined.parquet"])
            )
            assert np.isclose(
                *(json.loads(own.stdout)["logged"]["value"] for own in (found, expected))
            )
            detail = f"{ours:.1f} s against {by_hand:.1f} + {joined:.1f} s"
            report(
                f"{label}: time over a join and the joined log",
                ours / (by_hand + joined),
                detail,
                at_most=1.5,
            )
            report(f"{label}: peak MB", float(found.stderr.split()[-1]), at_most=2000)


if __name__ == "__main__":
    main()
