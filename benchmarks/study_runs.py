"""The command line of a benchmark whose studies are on the real sets."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path

from .recommenders.interactions import SETS


def parser_of(
    name: str, description: str | None, studies: Iterable[str], worlds: Iterable[str], n_seeds: int
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"default: {', '.join(studies)}")
    add("--data", type=Path, required=True, help="as for benchmarks.recommenders")
    add("--worlds", nargs="+", choices=list(SETS), default=list(worlds))
    add("--seeds", type=int, nargs=2, default=(100, 100 + n_seeds), metavar=("FIRST", "STOP"))
    add("--store", type=Path, default=Path(__file__).parent / "runs" / f"{name}.sqlite")
    add("--out", type=Path, help="for the tables; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    return parser
