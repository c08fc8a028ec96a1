"""DuckDB, which joins the long tables and reads times that are written as text."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .machine import usable_cores

MEMORY = "640MB"
MAX_THREADS = 4
LONG = 2**19  # From this many rows, threads repay the time to open a database that has them.


def _opened(threads: int) -> Any:
    import duckdb  # It is slow to import.

    # DuckDB makes this folder only if its memory is full, and then removes it.
    folder = os.path.join(tempfile.gettempdir(), f"obp-mips-{uuid.uuid4().hex}")
    config: dict[str, Any] = {"memory_limit": MEMORY, "threads": threads, "temp_directory": folder}
    config |= {"preserve_insertion_order": threads == 1, "autoinstall_known_extensions": False}
    database = duckdb.connect(config=config)
    database.execute("SET GLOBAL TimeZone = 'UTC'").fetchall()
    return database


@cache
def _shared(process: int) -> Any:
    """Return this process's database for small tables. With no threads, it may outlive a call."""
    return _opened(1)


@contextmanager
def session(n_rows: int = 0) -> Iterator[Any]:
    """A connection for work on this many rows. Its TEMP tables end with it."""
    import duckdb

    threads = min(MAX_THREADS, usable_cores())
    try:
        with _opened(threads) if n_rows >= LONG else _shared(os.getpid()).cursor() as database:
            database.execute("SET enable_progress_bar = false").fetchall()
            yield database
    except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
        raise OSError(
            f"Joining the tables needs about 50 bytes for each row in {tempfile.gettempdir()}, but "
            f"failed: {error}. Set TMPDIR to a folder with room"
        ) from error
    except RuntimeError as error:  # So DuckDB reports Ctrl-C.
        if "interrupted" not in str(error).lower():
            raise
        raise KeyboardInterrupt from None
