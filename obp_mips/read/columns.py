"""Turns the columns that a library gives into parts, whose columns are plain and are read once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..numerics.threads import slices
from . import table
from .header import Header, is_index
from .limits import check_cell, check_held
from .spool import Spool
from .table import Part

TRAINING = "obp_mips.training"  # In a table's metadata: see `prepare/policies/training.py`.
Column: TypeAlias = pa.Array | pa.ChunkedArray

pa.array(pd.PeriodIndex([], freq="D"))  # Until pandas has made one, Arrow reads periods as numbers.


def lazy_parts(
    header: Header,
    n_rows: int,
    load: Callable[[str], Column],
    spool: Spool | None,
    first_row: int = 0,
) -> list[Part]:
    """Split rows into parts that call `load` for a column once, when it is first needed.

    With no `spool`, the columns are in memory already.
    """
    spans = list(slices(max(1, n_rows), table.BATCH_ROWS))
    lock = threading.Lock()
    stored: dict[str, list[Callable[[], pa.Array]]] = {}

    def read(i: int, name: str) -> pa.Array:
        with lock:
            if name not in stored:
                column = load(name)
                pieces = (plain(column[rows], f"{header.owner}, column {name!r}") for rows in spans)
                stored[name] = [spool.put(p, p.nbytes) if spool else p.slice for p in pieces]
        return stored[name][i]()

    def place(start: int, row: int) -> str:
        return f"row {first_row + start + row + 1}"

    parts = []
    for i, rows in enumerate(spans):
        length = min(rows.stop, n_rows) - rows.start
        parts.append(Part(header, length, partial(read, i), partial(place, rows.start)))
    return parts


def stored_part(
    header: Header,
    columns: Sequence[Column],
    spool: Spool,
    first_row: int,
    lines: np.ndarray | None = None,
) -> Part:
    """Put columns in the spool as one part. `lines` gives each row's first line in a text file."""
    stored = {}
    for name, column in zip(header.names, columns, strict=True):
        column = plain(column, f"{header.owner}, column {name!r}")
        stored[name] = spool.put(column, column.nbytes)
    get_lines = None if lines is None else spool.put(lines, lines.nbytes)

    def place(row: int) -> str:
        line = f" (line {get_lines()[row]})" if get_lines else ""
        return f"row {first_row + row + 1}{line}"

    return Part(header, len(columns[0]) if columns else 0, lambda name: stored[name](), place)


def plain(column: Column, where: str) -> pa.Array:
    """Return the column as one array, of a type that all of Arrow's functions take."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if getattr(column.type, "extension_name", "").startswith("pandas."):  # Periods, or bands.
        codes, values = pd.factorize(column.type.to_pandas_dtype().__from_arrow__(column))
        return pa.array(map(str, values), pa.string()).take(pa.array(codes, mask=codes < 0))
    if pa.types.is_dictionary(column.type):
        values = plain(column.dictionary, where)
        if has_bytes(values.type):
            check_held(where, pc.sum(pc.binary_length(values).take(column.indices)).as_py() or 0)
        return values.take(column.indices)
    if "_view" in str(column.type):
        column = column.cast(_without_views(column.type))
    if has_bytes(column.type):
        check_cell(f"{where}: a cell", pc.max(pc.binary_length(column)).as_py() or 0)
    return column


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Return the type without views. Polars writes text as views, which Arrow cannot filter."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if hasattr(kind, "value_field"):
        return pa.large_list(_without_views(kind.value_type))
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def from_text(cells: Iterable[str | None]) -> pa.Array:
    """Make a text column. Half of an emoji, as a cut string leaves it, becomes a question mark."""
    encoded = [None if cell is None else cell.encode(errors="replace") for cell in cells]
    return pa.array(encoded, pa.string())


def has_bytes(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_") in ("string", "binary")


def arrow_header(name: str, schema: pa.Schema, n_rows: int) -> tuple[Header, dict[str, range]]:
    """Return a schema's header, and the values of any named `RangeIndex` by its name.

    pandas saves only the ends of such an index, so it is not among the schema's columns.
    """
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if not isinstance(index, dict):
            continue
        label = str(index["name"] or "")
        if not is_index(label) and label not in schema.names:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == n_rows:  # Otherwise rows were dropped after pandas saved it.
                ranges[label] = values
    training = (schema.metadata or {}).get(TRAINING.encode())
    return Header(name, [*schema.names, *ranges], training=training), ranges
