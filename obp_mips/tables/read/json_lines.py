"""JSON Lines: one object on each line. A key that an object lacks is an empty cell."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from .file import File
from .header import Header
from .limits import check_blank_rows, check_cell, check_columns
from .part import Chunk, Part

HEAD_BYTES = 2**20  # Of a log, in which each of its keys must appear.


def is_json_lines(file: File) -> bool:
    """If not, a file that starts as JSON does is one document."""
    lines = (line for block, _ in _blocks(file, HEAD_BYTES) for line in block.splitlines())
    first, *second = itertools.islice(filter(bytes.strip, lines), 2)
    try:
        found = json.loads(first)
    except (ValueError, RecursionError):
        return bool(second) and first.strip() != b"{" and second[0].startswith(b"{")
    return bool(second) or not all(isinstance(cell, dict | list) for cell in found.values())


class JsonLines(Part):
    def __init__(self, file: File) -> None:
        self._file, self.name, names = file, file.name, dict[str, None]()
        for block, line in itertools.islice(_blocks(file, HEAD_BYTES), None if file.is_held else 1):
            for row in self._objects(block, line)[0]:
                names.update(dict.fromkeys(row))
            check_columns(file.name, len(names))
        super().__init__(Header(file.name, list(names)), None)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        keys = list(dict.fromkeys(map(self.header.spelling, names)))
        start, schema = 0, None
        for block, line in _blocks(self._file, None):
            if schema is None:
                schema = self._slowly(block[: block.find(b"\n", 2**16) + 1 or None], line, keys)[
                    0
                ].schema
            if (table := _quickly(block, schema)) is not None:
                lines = line + np.arange(len(table))
            else:
                table, lines = self._slowly(block, line, keys)
                schema = table.schema
            if len(lines):
                columns = {n: self.plain(table[self.header.spelling(n)], n) for n in names}
                yield Chunk(self, columns, start, self.decimal, lines)
            start += len(lines)

    def _slowly(self, block: bytes, line: int, keys: Sequence[str]) -> tuple[pa.Table, np.ndarray]:
        rows, lines = self._objects(block, line)
        with self._file.reading():
            table = pa.table({key: _column([row.get(key) for row in rows]) for key in keys})
        return table, np.array(lines)

    def _objects(self, block: bytes, first: int) -> tuple[list[dict[str, Any]], list[int]]:
        rows, lines = [], []
        for line, text in enumerate(block.split(b"\n") if block.strip() else (), first):
            if not text.strip():
                continue
            check_cell(f"{self.name}: line {line}", len(text))
            try:
                row = json.loads(text)
            except (ValueError, RecursionError):
                row = None
            if not isinstance(row, dict):
                raise ValueError(f"{self.name}: line {line} is not one JSON object: {text[:80]!r}")
            rows.append(row)
            lines.append(line)
        return rows, lines


def _blocks(file: File, size: int | None) -> Iterator[tuple[bytes, int]]:
    """Whole lines, and the number of the first."""
    rest, line, n_objects = b"", 1, 0
    for block in file.text(size):
        whole, end, rest = (rest + block).rpartition(b"\n")
        if end:
            yield whole, line
            line, n_objects = line + whole.count(b"\n") + 1, n_objects + whole.count(b"{")
            check_blank_rows(file.name, line - n_objects, n_objects)
        check_cell(f"{file.name}: line {line}", len(rest))
    if rest:
        yield rest, line


def _quickly(block: bytes, schema: pa.Schema) -> pa.Table | None:
    """By Arrow's parser, if each line is an object that it can hold exactly in `schema`."""
    n_lines = block.count(b"\n") + 1
    if block.startswith(b"{") + block.count(b"\n{") != n_lines:
        return None
    owned = pa.BufferOutputStream()
    owned.write(block)
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(owned.getvalue()),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    floats = (column for column in table.columns if pa.types.is_floating(column.type))
    is_exact = all((pc.max(pc.abs(column)).as_py() or 0) < 2**53 for column in floats)
    return table if is_exact and len(table) == n_lines else None


def _column(cells: list[Any]) -> pa.Array:
    """Cells of one type, or else their text."""
    kinds = set(map(type, cells)) - {type(None)}
    if dict not in kinds and (len(kinds) < 2 or kinds == {int, float}):
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array([c if c is None or isinstance(c, str) else json.dumps(c) for c in cells])
