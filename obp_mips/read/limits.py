"""What is too large to be a real table. docs/reference.md states each limit."""

from __future__ import annotations

import ctypes
import sys

import pyarrow as pa

from ..machine import usable_memory

MAX_COLUMNS = 50_000
MAX_CELL_BYTES = 2**24  # In a text file, of a whole row.
MAX_BLANK_ROWS = 10_000_000  # Beyond ten for each row that is not blank.
# A compressed table that is held in memory may expand to the larger of these.
MAX_EXPANSION, ANY_EXPANDED_BYTES = 100, 2**28


def check_columns(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{name} has {count:,} columns or more, and the limit is {MAX_COLUMNS:,}")


def check_cell(place: str, n_bytes: int) -> None:
    if n_bytes > MAX_CELL_BYTES:
        raise ValueError(
            f"{place} is {n_bytes:,} bytes long or more, and the limit is {MAX_CELL_BYTES:,}"
        )


def check_blank_rows(name: str, n_blank: int, n_rows: int) -> None:
    if n_blank > MAX_BLANK_ROWS + 10 * n_rows:
        raise ValueError(
            f"{name} has {n_blank:,} blank rows or more, and the limit is {MAX_BLANK_ROWS:,}"
        )


def check_expansion(name: str, n_bytes: int, stored: int, floor: int = ANY_EXPANDED_BYTES) -> None:
    """Refuse a file of `stored` bytes that expands too far. Up to `floor` is always allowed."""
    limit = max(floor, MAX_EXPANSION * stored)
    if n_bytes > limit:
        raise ValueError(
            f"{name} expands from {stored:,} bytes to over {limit:,}, the limit for a file of that "
            "size that is held in memory. If it is a real table, pass it as plain CSV or as Parquet"
        )


def check_held(name: str, n_bytes: float) -> None:
    """Refuse columns that take over a quarter of the memory: decoding needs a few times theirs."""
    if n_bytes <= 2**24:
        return
    limit = usable_memory() / 4
    if n_bytes > limit:
        raise ValueError(
            f"{name} takes {n_bytes / 1e9:,.1f} GB or more once read, and the limit is a quarter "
            f"of the memory at hand: {limit / 1e9:,.1f} GB. Pass fewer rows or columns"
        )


def release_memory() -> None:
    """Return freed memory to the system. Threads' allocators would keep it from the next stage."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
