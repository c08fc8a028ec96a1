"""From the columns that a library gives to parts whose columns are plain, and are read once."""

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
    """`load` is called the first time that a column is needed, and never again.

    With no `spool`, the columns are in memory already.
    """
    spans = list(slices(max(1, n_rows), table.BATCH_ROWS))
    lock, stored = threading.Lock(), dict[str, list[Callable[[], pa.Array]]]()

    def read(i: int, name: str) -> pa.Array:
        with lock:
            if name not in stored:
                whole = load(name)
                pieces = (plain(whole[rows], f"{header.owner}, column {name!r}") for rows in spans)
                stored[name] = [spool.put(p, p.nbytes) if spool else p.slice for p in pieces]
        return stored[name][i]()

    def place(start: int, row: int) -> str:
        return f"row {first_row + start + row + 1}"

    return [
        Part(
            header,
            min(rows.stop, n_rows) - rows.start,
            partial(read, i),
            partial(place, rows.start),
        )
        for i, rows in enumerate(spans)
    ]


def stored_part(
    header: Header,
    columns: Sequence[Column],
    spool: Spool,
    first_row: int,
    lines: np.ndarray | None = None,
) -> Part:
    """Of rows that are at hand now. `lines` has the line of a text file that each starts on."""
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
    """One array, of a type that all of Arrow's functions take."""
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
    """Polars writes text as views, which Arrow cannot filter."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if hasattr(kind, "value_field"):
        return pa.large_list(_without_views(kind.value_type))
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def from_text(cells: Iterable[str | None]) -> pa.Array:
    """Half of an emoji, as a cut string leaves it, becomes a question mark."""
    return pa.array([cell and cell.encode(errors="replace") for cell in cells], pa.string())


def has_bytes(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_") in ("string", "binary")


def arrow_header(name: str, schema: pa.Schema, n_rows: int) -> tuple[Header, dict[str, range]]:
    """And any named index of evenly spaced numbers, of which pandas saves only the ends."""
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and not is_index(label := str(index["name"] or "")):
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == n_rows and label not in schema.names:  # Or rows were since dropped.
                ranges[label] = values
    training = (schema.metadata or {}).get(TRAINING.encode())
    return Header(name, [*schema.names, *ranges], (), training), ranges
