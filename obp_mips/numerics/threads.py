"""Work in several threads, on blocks of rows.

Each call starts its own Python threads and joins them before it returns, so no pool outlives it.
Numba's own pool and OpenMP's do, which hangs or aborts a forked child.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, ExitStack
from contextvars import copy_context
from functools import cached_property
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

from ..machine import usable_cores
from ..progress import Progress

T = TypeVar("T")

MAX_THREADS = 8
CACHED_NUMBERS = 2**16  # A block of this many stays in the processor's cache.

_lane = threading.local()


def n_threads() -> int:
    """The usable cores, or `OMP_NUM_THREADS`, which joblib and Dask set in their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(usable_cores(), int(limit) if limit.isdigit() else MAX_THREADS))


class _OneBlasThread(ContextDecorator):
    """Inside this context BLAS wakes no threads, which would spin on the cores that kernels need.

    The limit is the whole process's, so the first thread in sets it and the last one out lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._limit = ExitStack()

    @cached_property
    def _controller(self) -> ThreadpoolController:
        """The controller is cached, because finding the libraries takes milliseconds."""
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._limit.enter_context(self._controller.limit(limits=1))
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._limit.close()


one_blas_thread = _OneBlasThread()


def slices(stop: int, size: int, start: int = 0) -> Iterator[slice]:
    """Cut `start:stop` into consecutive slices of at most `size` rows."""
    size = max(1, size)
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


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
        others = [pool.submit(copy_context().run, run, lane) for lane in range(1, lanes)]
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


def side_by_side(function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
    """Map `function` over `inputs` in threads, in each of which BLAS keeps to one thread."""

    def work(lane: Iterator[slice]) -> list[T]:
        return [function(inputs[rows.start]) for rows in lane]

    with one_blas_thread:
        return [result for lane in in_lanes(len(inputs), 1, work, quiet=True) for result in lane]
