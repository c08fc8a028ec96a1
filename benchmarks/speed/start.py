"""The demo's first run, and its log in hourly files: `python -m benchmarks.speed.start`."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from .measure import report, seconds


def _run(folder: Path, *words: str) -> None:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-m", "obp_mips", *words]
    subprocess.run(command, env=environment, cwd=folder, stdout=subprocess.DEVNULL, check=True)


def _split_by_hour(demo: Path) -> int:
    """Writes `hours.toml`, and returns the number of files."""
    (demo / "hours").mkdir()
    log = pd.read_csv(demo / "impressions.csv", dtype=str)
    hours = log.groupby(log["timestamp"].str[:13])
    for hour, rows in hours:
        rows.to_csv(demo / "hours" / f"{hour}.csv", index=False)
    job = (demo / "job.toml").read_text()
    (demo / "hours.toml").write_text(job.replace('"impressions.csv"', '"hours"'))
    return len(hours)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        run = partial(_run, Path(name))
        first, second = seconds(*[partial(run, "demo", "demo")] * 2)
        detail = f"{first:.1f} s against {second:.1f} s"
        report("The demo: its first run over its second", first / second, detail, at_most=1.5)

        n_files = _split_by_hour(Path(name) / "demo")
        jobs = (partial(run, "evaluate", f"--config=demo/{job}.toml") for job in ("hours", "job"))
        many, one = seconds(*jobs)
        detail = f"{many:.1f} s against {one:.1f} s"
        report(f"Its log in {n_files} files: time over one file", many / one, detail, at_most=1.5)


if __name__ == "__main__":
    main()
