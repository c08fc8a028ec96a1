"""Parquet, and Arrow's own format (Feather)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from .. import table
from ..columns import Column, arrow_header, has_bytes, lazy_parts, stored_part
from ..header import Header
from ..limits import check_held
from ..spool import Spool
from ..table import Part
from .file import File

Opener = Callable[[], pa.NativeFile]


def read_parquet(file: File, opened: Opener, spool: Spool) -> Iterator[Part]:
    """Yield parts that read a column from the file only when it is asked for."""
    try:
        with opened() as source:
            metadata = pq.read_metadata(source)
        schema = metadata.schema.to_arrow_schema().with_metadata(metadata.metadata or {})
        header, ranges = arrow_header(file.name, schema, metadata.num_rows)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{file.name} is not a whole Parquet file: {str(error)!r:.200}") from None

    def load(groups: list[int], rows: slice, name: str) -> Column:
        if name in ranges:
            return pa.array(ranges[name][rows])
        coded = [name] if has_bytes(schema.field(name).type) else []  # So that `plain` can size it.
        with file.reading(), opened() as source:
            options = {"pre_buffer": False, "page_checksum_verification": True}
            reader = pq.ParquetFile(source, metadata=metadata, read_dictionary=coded, **options)
            column = reader.read_row_groups(groups, [name], use_threads=False)[name]
            column.validate(full=True)
        _check_length(file, rows.stop - rows.start, len(column))
        return column

    first_row = 0
    for groups, n_rows in _gathered_row_groups(metadata):
        rows = slice(first_row, first_row + n_rows)
        yield from lazy_parts(header, n_rows, partial(load, groups, rows), spool, first_row)
        first_row += n_rows
    _check_length(file, metadata.num_rows, first_row)
    if not first_row:
        yield Part.empty(header)


def _gathered_row_groups(metadata: pq.FileMetaData) -> Iterator[tuple[list[int], int]]:
    """Yield runs of row groups that are long enough for a part, each with its count of rows."""
    groups, n_rows = [], 0
    for group in range(metadata.num_row_groups):
        groups.append(group)
        n_rows += metadata.row_group(group).num_rows
        if n_rows >= table.BATCH_ROWS / 2 or group + 1 == metadata.num_row_groups:
            yield groups, n_rows
            groups, n_rows = [], 0


def _check_length(file: File, n_listed: int, n_held: int) -> None:
    if n_listed != n_held:
        raise ValueError(f"{file.name} lists {n_listed:,} rows, but holds {n_held:,}")


def read_arrow(file: File, opened: Opener, spool: Spool) -> list[Part]:
    """Read Arrow's file format, which Feather is, or its streaming format."""
    options = pa.ipc.IpcReadOptions(use_threads=False)
    stored = []
    n_rows = 0
    with opened() as source:
        if source.read_at(6, 0) == b"ARROW1":
            reader = pa.ipc.open_file(source, options=options)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            source.seek(0)
            reader = batches = pa.ipc.open_stream(source, options=options)
        header = Header(file.name, reader.schema.names)
        if pa.cpp_version_info.major < 18 and "string_view" in str(reader.schema):
            raise ValueError(
                f"{file.name} holds text as Polars writes it, which needs pyarrow 18 or later, but "
                f"this is {pa.__version__}. Upgrade that, or save the table as Parquet"
            )
        for batch in batches:
            check_held(file.name, batch.get_total_buffer_size())
            batch.validate(full=True)
            stored.append((n_rows, stored_part(header, batch.columns, spool, n_rows)))
            n_rows += len(batch)
    _, ranges = arrow_header(file.name, reader.schema, n_rows)
    parts = []
    for first_row, part in stored:
        rows = slice(first_row, first_row + part.n_rows)
        indexes = {name: partial(pa.array, values[rows]) for name, values in ranges.items()}
        parts.append(part.with_columns(indexes))
    return parts or [Part.empty(header)]
