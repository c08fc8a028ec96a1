"""`obp-mips demo`: write a shop's files, and judge two rankers on them as a user would."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from ..validation import free_path
from .shop import JOB, make_shop


def run_demo(folder: Path, command: Callable[[Sequence[str]], int]) -> int:
    """Write the shop into a folder, evaluate it with `command`, and return the exit code.

    A folder that holds anything is left alone, and another is made beside it.
    """
    folder = free_path(folder.expanduser())
    folder.mkdir(parents=True, exist_ok=True)
    tables, lifts = make_shop()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    job = folder / "job.toml"
    job.write_text(JOB)
    print(f"Two weeks of a generated shop are now in {folder}. Judging two rankers with:\n")
    print(f"    obp-mips evaluate --config {job}\n", flush=True)
    code = command(["evaluate", "--config", str(job)])
    truth = " and ".join(f"{lift:+.0%} for {name}" for name, lift in lifts.items())
    print(f"\nIn this shop, the true lifts are {truth}.")
    print("For your own files, edit that job file or run: obp-mips check FILES")
    return code
