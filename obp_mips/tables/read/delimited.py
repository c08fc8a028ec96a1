"""CSV and TSV files as people save them. The start of the file shows its dialect."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import BREAKS, LINE, LITERAL, READING, START, STOP, Cells
from .file import File
from .header import MAX_TITLE_LINES, Header, header_row, is_number, naming, title_note
from .limits import check_blank_rows, check_cell, check_columns
from .part import Chunk, Part

DELIMITERS = ",;\t|"
HEAD_LINES = 2 * MAX_TITLE_LINES
MARKED_ROWS = 2000  # Those that show the decimal mark.
# Numbers in which the mark cannot be a thousands separator.
_DECIMALS = {
    mark: rf"^\s*[-+]?(0[{mark}]\d+|\d+[{mark}](\d\d?|\d{{4,}})"
    rf"|\d{{1,3}}([{other}]\d{{3}})+[{mark}]\d+)\s*$"
    for mark, other in [(".", ","), (",", ".")]
}
_QUOTE_REMEDY = "Remove that quote, or double it inside a quoted cell, or save the table as Parquet"


def open_delimited(file: File, expected: Sequence[str]) -> list[Part]:
    """The header should hold one of the `expected` columns. A blank file has no parts."""
    raw, is_whole = _head(file)
    lines = [_decode(line).rstrip("\r\n") for line in raw]
    if not any(line.strip(' \t"\x1a' + DELIMITERS) for line in lines):
        if is_whole:
            return []
        raise ValueError(f"{file.name} has no header in its first {HEAD_LINES} lines, the limit")
    check_columns(file.name, max(line.count(d) for line in lines[:1] for d in DELIMITERS) + 1)
    delimiter = _delimiter(lines, expected)
    rows = [_split(line, delimiter) for line in lines]
    number = header_row(file.name, rows, expected)
    is_empty = is_whole and not "".join(lines[number + 1 :]).strip()
    return [DelimitedFile(file, delimiter, raw[: number + 1], rows[number:], is_empty)]


class DelimitedFile(Part):
    """`top` is the lines down to the header, and `rows` the header and some lines below it."""

    def __init__(
        self, file: File, delimiter: str, top: list[bytes], rows: list[list[str]], is_empty: bool
    ) -> None:
        names = [name.strip() for name in rows[0]]
        super().__init__(Header(file.name, names), 0 if is_empty else None)
        self._file, self._delimiter, self._top = file, delimiter, top
        # How real rows look, to tell one from a line of prose.
        usual = [row for row in rows[1:] if len(row) == len(names)]
        columns = [[cell for cell in column if cell.strip()] for column in zip(*usual, strict=True)]
        self._numeric = [j for j, c in enumerate(columns) if c and all(map(is_number, c))]
        self._is_padded = delimiter == "\t" or f"{delimiter} ".encode() in top[-1]

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        wanted, index = np.zeros(len(self.header.names), bool), list(map(self.header.find, names))
        wanted[index] = True
        places, width = (wanted.cumsum() - 1)[index], wanted.sum()
        start, decimal = 0, None
        for found, lines, notes in self._cells(wanted):
            if not start:
                decimal = self.decimal or self._mark(found[: MARKED_ROWS * width])
            decoded = [_as_text(found.take(np.arange(j, len(found), width))) for j in places]
            if not all(is_utf8 for _, is_utf8 in decoded):
                notes += (f"{self.name} is not UTF-8, and was read as Windows-1252.",)
            columns = {name: column for name, (column, _) in zip(names, decoded, strict=True)}
            yield Chunk(self, columns, start, decimal, lines, notes)
            start += len(lines)

    def count(self, column: str) -> int:
        none = np.zeros(len(self.header.names), bool)
        return sum(len(lines) for _, lines, _ in self._cells(none))

    def _mark(self, cells: pa.Array) -> str | None:
        marks = [
            m
            for m, form in _DECIMALS.items()
            if pc.any(pc.match_substring_regex(cells, form)).as_py()
        ]
        return marks[0] if len(marks) == 1 else None if self._delimiter == ";" else ""

    def _cells(self, wanted: np.ndarray) -> Iterator[tuple[pa.Array, np.ndarray, tuple[str, ...]]]:
        """For each block: the wanted cells, the line that each row starts on, and any notes."""
        data, skipped, line = b"", sum(map(len, self._top)), len(self._top) + 1
        header, notes = self._top[-1].rstrip(b"\r\n"), title_note(self.name, len(self._top) - 1)
        n_rows = n_blank = stray = 0
        for block in itertools.chain(self._file.text(), [None]):
            if block is not None:
                data, skipped = data + block[skipped:], max(0, skipped - len(block))
            found = Cells.of(data, block is None, self._delimiter, header, wanted)
            lines = line + found.rows[:, LINE].astype(np.int64)
            self._check_rows(data, found.rows, lines)
            if len(strays := lines[found.rows[:, READING] == LITERAL]):
                if not stray:
                    notes += (
                        f"In {self.name}, a quote that does not enclose a cell was read as part of "
                        f"it. The first is on line {strays[0]}.",
                    )
                stray = strays[-1]
            data, line = data[found.n_bytes :], line + found.n_lines
            if found.ragged:
                raise ValueError(self._ragged(found, data, line, stray))
            n_rows, n_blank = n_rows + len(lines), n_blank + found.n_blank
            check_blank_rows(self.name, n_blank, n_rows)
            check_cell(f"{self.name}: the row on line {line}", len(data) - 2)
            if len(lines):
                yield found.cells, lines, notes

    def _check_rows(self, data: bytes, rows: np.ndarray, lines: np.ndarray) -> None:
        if len(rows):
            longest = np.argmax(sizes := rows[:, STOP] - rows[:, START])
            check_cell(f"{self.name}: the row on line {lines[longest]}", sizes[longest])
        if not rows[:, BREAKS].any():
            return
        marks = np.flatnonzero(np.frombuffer(data, np.uint8) == ord(self._delimiter))
        n_marks = np.searchsorted(marks, rows[:, STOP]) - np.searchsorted(marks, rows[:, START])
        may_hold_two = n_marks >= 2 * (len(self.header.names) - 1)
        for i in np.flatnonzero(may_hold_two & (rows[:, BREAKS] > 0)):
            own = data[rows[i, START] : rows[i, STOP]].splitlines()
            if sum(map(self._looks_like_a_row, own)) > 1:
                raise ValueError(
                    f"{self.name}: a quote on line {lines[i]} opens a cell that runs to line "
                    f"{lines[i] + rows[i, BREAKS]}, over what look like whole rows. {_QUOTE_REMEDY}"
                )

    def _looks_like_a_row(self, line: bytes) -> bool:
        mark = self._delimiter
        if line.count(mark.encode()) < len(self.header.names) - 1:
            return False
        # Cells that are properly quoted on this line hold no delimiter.
        quoted = rf'(?:^|(?<=[{mark}]))"([^"]*)"(?=[{mark}]|$)'
        cells = re.sub(quoted, lambda m: m[1].replace(mark, ""), _decode(line)).split(mark)
        width = len(self.header.names)
        is_prose = not self._is_padded and width > 1 and all(c.startswith(" ") for c in cells[1:])
        if is_prose or len(cells) < width:
            return False
        # The stray quote's own cell may hold delimiters, so a column is counted from either end.
        found = ((cells[j], cells[j - width]) for j in self._numeric)
        has_numbers = all(any(map(_may_be_number, either)) for either in found)
        return has_numbers if self._numeric else len(cells) == width

    def _ragged(self, found: Cells, data: bytes, line: int, stray: int) -> str:
        shown = repr(_decode(data[:80].splitlines()[0]))
        if found.is_unclosed:
            return (
                f"{self.name}: the row on line {line} has a quote that is not closed at the end "
                f"of a cell: {shown}. {_QUOTE_REMEDY}"
            )
        cause = f"Is a decimal comma, or a {self._delimiter!r} within a value, not in quotes?"
        if b"\\" in data[:2000].splitlines()[0]:
            cause += " A backslash escapes only a quote."
        if stray and line - stray < HEAD_LINES:
            cause = f"A quote on line {stray} is not closed at the end of a cell. {_QUOTE_REMEDY}"
        return (
            f"{self.name}: line {line} has {found.ragged} fields, but the header has "
            f"{len(self.header.names)}: {shown}. {cause}"
        )


def _may_be_number(cell: str) -> bool:
    return is_number(cell := cell.strip('" ')) or cell.lower() in ("", "na", "nan", "null", "\\n")


def _head(file: File) -> tuple[list[bytes], bool]:
    """The first whole lines, with their ends; and whether they are all that there is."""
    head = b""
    for block in file.text(2**17):
        head += block
        if (n_lines := max(head.count(b"\n"), head.count(b"\r"))) > HEAD_LINES or len(head) > 2**21:
            if n_lines > 1:
                return head.splitlines(keepends=True)[:-1][:HEAD_LINES], False
            check_cell(f"{file.name}: line {n_lines + 1}", len(head))
    return head.splitlines(keepends=True), True


def _delimiter(lines: Sequence[str], expected: Sequence[str]) -> str:
    """The one that shows an expected name first, or else that gives the most cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in lines]
        if (number := naming(rows, expected)) is not None:
            return -number, len(rows[number])
        widths = Counter(len(row) for row in rows if row)
        return -HEAD_LINES, max(widths, key=widths.__getitem__, default=0)

    return max(DELIMITERS, key=merit)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A very long cell.
        return line.split(delimiter)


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
