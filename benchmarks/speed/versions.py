"""A candidate with 30 daily versions beside one with one: `python -m benchmarks.speed.versions`.

The log is that of `default.py`, with times. Every list is new in every version.
"""

from __future__ import annotations

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .default import COMMAND, CONTEXT, lists_of, run, write_tables
from .measure import report, seconds

N_VERSIONS, MILLIONS, DAY, FIRST_DAY = 30, 10, 86_400, 19_800


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.versions", description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[20_000, 200_000])
    parser.add_argument("--repeats", type=int, default=3)
    options, times = parser.parse_args(), range(FIRST_DAY * DAY, (FIRST_DAY + N_VERSIONS) * DAY)
    words = f"{COMMAND} --logging uniform --cluster user_id --context {' '.join(CONTEXT)}"
    for n_users in options.users:
        with tempfile.TemporaryDirectory() as name:
            write_tables(folder := Path(name), MILLIONS, n_users, times)
            (folder / "versions").mkdir()
            for since in times[::DAY]:
                lists = lists_of(np.random.default_rng(since), n_users)
                lists["valid_from"] = np.full(len(lists["rank"]), since)
                pq.write_table(pa.table(lists), folder / "versions" / f"{since}.parquet")
            tables = (f"versions/{times[0]}.parquet", "versions")
            one, many = (
                partial(run, folder, *words.replace("target.parquet", t).split()) for t in tables
            )
            added, n_rows = many() - one(), (N_VERSIONS - 1) * len(lists["rank"])
            first, second = seconds(one, many, repeats=options.repeats)
            what, detail = f"{n_users:,} users", f"{second:.1f} s against {first:.1f} s"
            report(f"{what}: time over one version's", second / first, detail, at_most=1.5)
            report(
                f"{what}: more bytes for each further row",
                added * 1e6 / n_rows,
                f"{added:,.0f} MB",
                at_most=50,
            )


if __name__ == "__main__":
    main()
