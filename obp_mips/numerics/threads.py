"""Compiled kernels, and the threads that run them.

Kernels are serial and release the GIL. Each call starts its own Python threads and joins them
before it returns, so no pool outlives it. Numba's own pool and OpenMP's do, which hangs or aborts
a forked child.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
from tqdm import tqdm

T = TypeVar("T")

MAX_THREADS = 8
PROGRESS_DELAY_SECONDS = 2.0

_lane = threading.local()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use. Sums may be reordered; NaN and infinity still propagate."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, compiled into it: a call would count references to each array."""
    return numba.njit(inline="always")(function)


def n_threads() -> int:
    """The usable cores, or `OMP_NUM_THREADS`, which joblib and Dask set in their workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(limit) if limit.isdigit() else MAX_THREADS))


def slices(stop: int, size: int, start: int = 0) -> Iterator[slice]:
    size = max(1, size)
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Progress:
    """A bar that appears once work has run for a while, in a terminal or a notebook only."""

    def __init__(self, total: int | None, unit: str = "rows", quiet: bool = False) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._due = time.monotonic() + PROGRESS_DELAY_SECONDS
        self._watched = not quiet and (_in_notebook() or bool(sys.stderr and sys.stderr.isatty()))
        self._bar: tqdm | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int) -> None:
        if not self._watched:
            return
        with self._lock:
            self._done += amount
            if self._bar is not None:
                self._bar.update(amount)
            elif time.monotonic() >= self._due:
                self._bar = tqdm(
                    total=self._total,
                    initial=self._done,
                    unit=f" {self._unit}",
                    desc="obp-mips",
                    leave=False,
                )


def in_lanes(
    n_rows: int, block_size: int, work: Callable[[Iterator[slice]], T], quiet: bool = False
) -> list[T]:
    """Split the rows into one run of blocks per thread, and return `work(blocks)` for each run.

    The split is fixed in advance, so sums over the results are reproducible and the error that
    surfaces is that of the first bad row.
    """
    is_nested = getattr(_lane, "is_shared", False)
    lanes = 1 if is_nested else max(1, min(n_threads(), n_rows // max(1, block_size)))
    bounds = [n_rows * lane // lanes for lane in range(lanes + 1)]
    abandoned = threading.Event()

    def blocks(lane: int) -> Iterator[slice]:
        for rows in slices(bounds[lane + 1], block_size, bounds[lane]):
            if abandoned.is_set():
                return
            yield rows
            progress.advance(rows.stop - rows.start)

    def run(lane: int) -> T:
        _lane.is_shared = is_nested or lanes > 1  # The cores are taken: nested work stays serial.
        try:
            return work(blocks(lane))
        finally:
            _lane.is_shared = is_nested

    with Progress(n_rows, quiet=quiet or is_nested) as progress, ThreadPoolExecutor(lanes) as pool:
        others = [pool.submit(run, lane) for lane in range(1, lanes)]
        try:
            return [run(0), *(other.result() for other in others)]
        finally:
            abandoned.set()


def for_blocks(n_rows: int, block_size: int, visit: Callable[[slice], object]) -> None:
    """Call `visit` on every block of rows, from several threads."""

    def work(blocks: Iterator[slice]) -> None:
        for rows in blocks:
            visit(rows)

    in_lanes(n_rows, block_size, work)
