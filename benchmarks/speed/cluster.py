"""The client's share of the CPU time on Dask: `python -m benchmarks.speed.cluster`.

The tables are those of `serving.py`, with pools of 20 and the clicks as events.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
from distributed import Client

import obp_mips as om

from .measure import process_peak_mb, report
from .serving import N_SLOTS, write_tables

POOL = 20


def evaluate(folder: Path) -> om.Report:
    log = dd.read_parquet(folder / "logs")
    return om.evaluate(
        log.drop(columns="click"),
        folder / "items.parquet",
        om.Factors(folder / "users.parquet", folder / "vectors.parquet"),
        events=log[log["click"] > 0][["request", "item_id"]],
        pool=dd.read_parquet(folder / "pools"),
        propensity="propensity",
        request="request",
        position="position",
        estimators="adaptive",
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.cluster", description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    n_rows = parser.parse_args().rows
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with tempfile.TemporaryDirectory() as name, Client(**local) as client:
        write_tables(Path(name), n_rows // N_SLOTS, POOL)

        def cpu_seconds() -> tuple[float, float]:
            """The client's process holds the scheduler too."""
            return time.process_time(), sum(client.run(time.process_time).values())

        before = cpu_seconds()
        evaluate(Path(name))
        here, there = (end - start for start, end in zip(before, cpu_seconds(), strict=True))
    detail = f"{here:.0f} s beside {there:.0f} s, with a peak of {process_peak_mb():,.0f} MB"
    report(f"{n_rows:,} rows: the client's share", here / (here + there), detail, at_most=0.15)


if __name__ == "__main__":
    main()
