"""CSV and TSV files as people save them. The start of the file shows its dialect."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .part import Chunk, Part, normal, plain

DELIMITERS = ",;\t|"
HEAD_BYTES = 2**20
BLOCK_BYTES = 2**23
MAX_TITLE_LINES = 50
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECIMALS = {
    mark: re.compile(
        rf"[-+]?(0[{mark}]\d+|\d+[{mark}](\d\d?|\d{{4,}})|\d{{1,3}}([{other}]\d{{3}})+[{mark}]\d+)"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
}


class DelimitedFile(Part):
    """The header should hold one of the `expected` columns, which tells it from a title."""

    def __init__(self, path: Path, expected: Sequence[str], encoding: str | None) -> None:
        self._path = path.resolve()
        with path.open("rb") as file:
            self._compression = "gzip" if file.read(2) == b"\x1f\x8b" else None
        try:
            with self._open() as stream:
                head = stream.read(HEAD_BYTES)
        except OSError as error:
            raise ValueError(f"{path} cannot be read: {error}") from None
        if kind := _NOT_TEXT.get(head[:4]):
            raise ValueError(f"{path} is {kind}. Save it as CSV or Parquet")
        self._encoding = encoding or _wide_encoding(head)
        raw = head.removeprefix(codecs.BOM_UTF8).splitlines()
        if self._encoding:
            lines = re.split(r"\r\n|\r|\n", head.decode(self._encoding, "replace").lstrip("\ufeff"))
        else:
            lines = [_decode(line) for line in raw]
        if not "".join(lines).strip() or "\0" in lines[0]:
            raise ValueError(f"{path} is empty, or is not a CSV, TSV or Parquet file")
        self._delimiter, self._header_line, header = _find_header(lines, expected)
        super().__init__(str(path), [name.strip() for name in header], None)
        self._marks = _marks_by_column(lines[self._header_line : 2000], self._delimiter)

    def _open(self) -> Any:
        return pa.input_stream(str(self._path), compression=self._compression)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        start, index = 0, [self.find(name) for name in names]
        marks = {mark for column, mark in self._marks if column in index}
        custom = None if self._delimiter == ";" else ""
        decimal = self.decimal or (marks.pop() if len(marks) == 1 else custom)
        for raw, lines in self._records(index):
            decoded = [_as_text(column) for column in raw]
            notes = []
            if not all(is_utf8 for _, is_utf8 in decoded):
                notes.append(f"{self.name} is not UTF-8, and was read as Windows-1252.")
            columns = [column for column, _ in decoded]
            if (blank := _blank(raw)).any():
                # Blank in these columns, but a row is skipped only if it is blank in all.
                keep = ~(blank & np.isin(lines, self._empty_lines))
                columns, lines = [column.filter(keep) for column in columns], lines[keep]
            if len(lines):
                yield Chunk(
                    self,
                    dict(zip(names, columns, strict=True)),
                    start,
                    decimal,
                    lines,
                    tuple(notes),
                )
            start += len(lines)

    @cached_property
    def _empty_lines(self) -> np.ndarray:
        everything = self._records(range(len(self.header)))
        return np.concatenate([lines[_blank(raw)] for raw, lines in everything])

    def _records(self, index: Sequence[int]) -> Iterator[tuple[list[pa.Array], np.ndarray]]:
        """Columns as bytes, and the line that each row is on."""
        skipped: list[int] = []
        ragged: list[Any] = []

        def on_ragged(row: Any) -> str:
            if row.text.strip(' \t"\x1a' + self._delimiter):
                ragged.append(row)
                return "error"
            skipped.append(row.number or 0)
            return "skip"

        labels = [str(i) for i in range(len(self.header))]
        options = {
            "read_options": pyarrow.csv.ReadOptions(
                use_threads=False,  # Or the reader cannot number its rows.
                block_size=BLOCK_BYTES,
                skip_rows=self._header_line,
                column_names=labels,
                encoding=self._encoding or "utf8",
            ),
            "parse_options": pyarrow.csv.ParseOptions(
                delimiter=self._delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged,
            ),
            "convert_options": pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(labels, pa.binary()),
                include_columns=[labels[i] for i in sorted(set(index))],
            ),
        }
        line = self._header_line + 1
        try:
            with self._open() as stream:
                for found in pyarrow.csv.open_csv(stream, **options):
                    span = np.arange(line, line + len(found) + len(skipped))
                    lines = span[~np.isin(span, skipped)][: len(found)]
                    line = lines[-1] + 1 if len(lines) else line
                    yield [plain(found[labels[i]]) for i in index], lines
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if ragged:
                row = ragged[0]
                raise ValueError(
                    f"{self.name}: line {row.number} has {row.actual_columns} fields, but the "
                    f"header has {row.expected_columns}: {row.text[:80]!r}. Is a decimal comma, "
                    f"or a {self._delimiter!r} within a value, not in quotes?"
                ) from None
            if "Empty CSV" not in str(error):
                raise ValueError(f"{self.name} cannot be read: {error}") from None


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(value: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        try:
            return value.decode(encoding)
        except UnicodeDecodeError:
            continue
    return value.decode("latin-1")


def _as_text(column: pa.Array) -> tuple[pa.Array, bool]:
    """The column as text, and whether it was UTF-8."""
    try:
        return column.cast(pa.string()), True
    except pa.ArrowInvalid:
        coded = column.dictionary_encode()
        return pa.array(map(_decode, coded.dictionary.to_pylist())).take(coded.indices), False


def _blank(columns: Sequence[pa.Array]) -> np.ndarray:
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        if blank.any():
            trimmed = pc.ascii_trim_whitespace(column.view(pa.string()))
            blank &= pc.binary_length(trimmed).to_numpy() == 0
    return blank


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(lines: Sequence[str], expected: Sequence[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line number and its fields."""
    lines, wanted = lines[: 2 * MAX_TITLE_LINES], set(map(normal, expected))
    rows = {delimiter: [_split(line, delimiter) for line in lines] for delimiter in DELIMITERS}
    for number in range(min(len(lines), MAX_TITLE_LINES)):
        named = [d for d in DELIMITERS if wanted.intersection(map(normal, rows[d][number]))]
        if named:
            delimiter = max(named, key=lambda d: len(rows[d][number]))
            return delimiter, number + 1, rows[delimiter][number]
    # The name is wrong. Find the likeliest header, so that the error can suggest a column of it.
    widths = {d: Counter(len(row) for row in rows[d] if row).most_common(1) for d in DELIMITERS}
    delimiter = max(DELIMITERS, key=lambda d: widths[d])
    filled = [sum(map(bool, row)) for row in rows[delimiter]]
    usual = widths[delimiter][0][0] if widths[delimiter] else 1
    number = next((i for i, count in enumerate(filled) if count > usual / 2), 0)
    return delimiter, number + 1, rows[delimiter][number]


def _marks_by_column(lines: Sequence[str], delimiter: str) -> set[tuple[int, str]]:
    """Each column's decimal mark, from numbers in which it cannot be a thousands separator."""
    found = set()
    for line in lines:
        for column, field in enumerate(_split(line, delimiter)):
            found |= {
                (column, mark) for mark, form in _DECIMALS.items() if form.fullmatch(field.strip())
            }
    return found
