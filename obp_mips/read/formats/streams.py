"""Tables that come batch by batch: DuckDB relations, Arrow datasets, and any Arrow stream."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from .. import table
from ..columns import arrow_header, stored_part
from ..spool import Spool
from ..table import Part


def is_stream(source: Any) -> bool:
    """Whether to read by batch. A frame in memory offers a stream too, but is read by column."""
    kind = type(source)
    if hasattr(kind, "scanner") or hasattr(kind, "projected_schema"):
        return True
    is_frame = isinstance(source, pa.Table | pd.DataFrame) or hasattr(kind, "get_column")
    return hasattr(kind, "__arrow_c_stream__") and not is_frame


def read_stream(source: Any, name: str, spool: Spool) -> list[Part]:
    """Put each part in the spool as it arrives, so that the table is never whole in memory."""
    if hasattr(type(source), "scanner"):  # An Arrow dataset.
        source = source.scanner()
    if hasattr(type(source), "projected_schema"):  # Its scanner.
        source = source.to_reader()
    batches = pa.RecordBatchReader.from_stream(source)
    header, _ = arrow_header(name, batches.schema, n_rows=-1)
    parts = []
    n_rows = 0
    for rows in _gathered(batches):
        parts.append(stored_part(header, rows.columns, spool, n_rows))
        n_rows += len(rows)
    if not parts:
        raise ValueError(
            f"`{name}` must have rows, but it gave none. If it is a stream that was read before, "
            "run its query again"
        )
    return parts


def _gathered(batches: pa.RecordBatchReader) -> Iterator[pa.Table]:
    """Join batches, since databases send a few thousand rows at a time: too few for a part."""
    waiting, n_rows = [], 0
    for batch in batches:
        waiting.append(batch)
        n_rows += len(batch)
        if n_rows >= table.BATCH_ROWS / 4:
            yield pa.Table.from_batches(waiting)
            waiting, n_rows = [], 0
    if n_rows:
        yield pa.Table.from_batches(waiting)
