"""Parquet, and Arrow's own format (Feather)."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .file import File
from .header import Header
from .limits import check_held
from .part import CHUNK_ROWS, TRAINING, Chunk, Part, has_bytes, range_index

CHUNK_BYTES = 2**27
PROBED_ROWS = 16


class _Columnar(Part):
    ranges: Mapping[str, range] = {}  # See `range_index`.

    def __init__(self, file: File, header: Header, n_rows: int | None, first_row: int = 0) -> None:
        super().__init__(header, n_rows, first_row)
        self._file = file

    @abstractmethod
    def _batches(self, source: pa.NativeFile, stored: list[str]) -> Iterator[pa.RecordBatch]: ...

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        stored, start = {name: self.header.spelling(name) for name in names}, 0
        read = sorted(set(stored.values()) - self.ranges.keys()) or self.header.names[:1]
        with self._file.reading(), self._file.seekable() as source:
            for batch in self._batches(source, read):
                batch.validate(full=True)
                rows = slice(self.first_row + start, self.first_row + start + len(batch))
                cells = {k: pa.array(own[rows]) for k, own in self.ranges.items()}
                cells |= {own: batch[own] for own in read}
                columns = {name: self.plain(cells[own], name) for name, own in stored.items()}
                if len(batch):
                    yield Chunk(self, columns, start, self.decimal)
                start += len(batch)
        if self.n_rows not in (None, start):
            raise ValueError(f"{self.name} lists {self.n_rows:,} rows, but holds {start:,}")


def open_parquet(file: File) -> list[Part]:
    """A part is some row groups. A file that must be decompressed first is one part."""
    try:
        with file.seekable() as source:
            metadata = pq.read_metadata(source)
        training = (metadata.metadata or {}).get(TRAINING.encode())
        schema = metadata.schema.to_arrow_schema().with_metadata(metadata.metadata or {})
        ranges = range_index(schema, metadata.num_rows)
        header = Header(file.name, [*schema.names, *ranges], (), training)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{file.name} is not a whole Parquet file: {str(error)!r:.200}") from None
    parts: list[Part] = []
    groups, first, size = list[int](), 0, 0
    for group in range(metadata.num_row_groups):
        groups.append(group)
        size += metadata.row_group(group).num_rows
        if (size >= CHUNK_ROWS / 2 and file.is_plain) or group + 1 == metadata.num_row_groups:
            parts.append(RowGroups(file, header, groups, size, first, ranges))
            groups, first, size = [], first + size, 0
    if first != metadata.num_rows:
        raise ValueError(f"{file.name} lists {metadata.num_rows:,} rows, but holds {first:,}")
    return parts or [RowGroups(file, header, [], 0, 0, {})]


class RowGroups(_Columnar):
    def __init__(
        self,
        file: File,
        header: Header,
        groups: list[int],
        n_rows: int,
        first_row: int,
        ranges: Mapping[str, range],
    ) -> None:
        super().__init__(file, header, n_rows, first_row)
        self._groups, self.ranges = groups, ranges

    def _batches(self, source: pa.NativeFile, stored: list[str]) -> Iterator[pa.RecordBatch]:
        file = pq.ParquetFile(source, pre_buffer=False, page_checksum_verification=True)
        size = min(CHUNK_ROWS, CHUNK_BYTES // (self._row_bytes(source, file, stored) + 1) + 1)
        return file.iter_batches(size, self._groups, stored, use_threads=False)

    def _row_bytes(self, source: pa.NativeFile, file: pq.ParquetFile, stored: list[str]) -> int:
        """By the first rows, with text at its dictionary's longest.

        Metadata would tell, but asking Arrow for a damaged column's aborts the process.
        """
        schema = file.schema_arrow
        coded = [name for name in stored if has_bytes(schema.field(name).type)]
        if all(pa.types.is_primitive(schema.field(name).type) for name in stored):
            return 8 * len(stored)
        file = pq.ParquetFile(
            source, metadata=file.metadata, read_dictionary=coded, pre_buffer=False
        )
        total = 0
        for batch in itertools.islice(
            file.iter_batches(PROBED_ROWS, self._groups, stored, False), 1
        ):
            for column in batch.columns:
                if pa.types.is_dictionary(column.type) and has_bytes(column.type.value_type):
                    total += pc.max(pc.binary_length(column.dictionary)).as_py() or 0
                else:
                    total += column.nbytes // len(column)
        return total


class ArrowFile(_Columnar):
    """In the file format, which Feather is, or the streaming one."""

    def __init__(self, file: File) -> None:
        self._open = pa.ipc.open_file if file.start().startswith(b"ARROW1") else pa.ipc.open_stream
        with file.reading(), file.seekable() as source:
            schema = (reader := self._open(source)).schema
            if range_index(schema, None):
                self.ranges = range_index(schema, sum(map(len, _each_batch(reader))))
        super().__init__(file, Header(file.name, [*schema.names, *self.ranges]), None)

    def _batches(self, source: pa.NativeFile, stored: list[str]) -> Iterator[pa.RecordBatch]:
        fields = sorted(map(self.header.find, stored))
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        for batch in _each_batch(self._open(source, options=options)):
            check_held(self.name, batch.get_total_buffer_size())
            yield from (batch[first:][:CHUNK_ROWS] for first in range(0, len(batch), CHUNK_ROWS))


def _each_batch(reader: Any) -> Iterator[pa.RecordBatch]:
    is_file = isinstance(reader, pa.ipc.RecordBatchFileReader)
    return map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
