"""Timing, peak memory, and the table that each speed benchmark prints."""

from __future__ import annotations

import re
import statistics
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path


def seconds(*works: Callable[[], object], repeats: int = 1) -> list[float]:
    """The median time of each piece of work. They take turns, so drift affects all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def peak_mb(work: Callable[[], object]) -> float:
    """The peak of what Python, NumPy and Numba allocate during the work, beyond its inputs."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def process_peak_mb() -> float:
    """The most that this process has held so far, on Linux."""
    status = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert status is not None
    return int(status[1]) / 1000


def report(
    what: str, found: float, detail: str = "", at_least: float = 0, at_most: float = float("inf")
) -> None:
    target = f">= {at_least:g}" if at_least else f"<= {at_most:g}"
    verdict = "met" if at_least <= found <= at_most else "MISSED"
    print(f"{what:<58}{found:>9.2f}  {target:<9}{verdict:<8}{detail}", flush=True)
