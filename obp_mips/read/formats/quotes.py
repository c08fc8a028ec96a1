"""Lines of a CSV file whose quotes are not plain, rewritten so that any parser reads them right.

A row is read by the first of three conventions under which it is whole: a quote in a quoted cell
has a backslash; it is doubled; or a quote that is not closed on its line is a plain character.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..header import MAX_TITLE_LINES, Header, is_number
from ..labels import mask
from ..limits import MAX_CELL_BYTES

_REMEDY = "Remove that quote, or double it inside a quoted cell, or save the table as Parquet"
csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_BYTES))


def split_line(line: str, delimiter: str) -> list[str]:
    """By the last convention."""
    if '"' not in line:
        return line.split(delimiter) if line else []
    d = re.escape(delimiter)
    cells = re.findall(rf'(?: *"([^"]*(?:""[^"]*)*)"\s*?|([^{d}]*)){d}', line + delimiter)
    return [inside.replace('""', '"') or bare for inside, bare in cells]


@dataclass
class Quotes:
    """Of one file. In its `numeric` columns real rows have numbers, which tells them from prose."""

    name: str
    delimiter: str
    width: int
    numeric: list[int]
    is_padded: bool
    notes: list[str]
    last_stray: int = 0

    @classmethod
    def of(
        cls, name: str, mark: str, rows: Sequence[list[str]], header: Header, top: str, notes: list
    ) -> Quotes:
        usual = [row for row in rows if len(row) == len(header.names)]
        columns = [[cell for cell in column if cell.strip()] for column in zip(*usual, strict=True)]
        numeric = [j for j, cells in enumerate(columns) if cells and all(map(is_number, cells))]
        return cls(name, mark, len(header.names), numeric, mark == "\t" or f"{mark} " in top, notes)

    def mended(
        self, lines: pa.Array, is_row: np.ndarray, first: int, is_last: bool
    ) -> tuple[pa.Array, np.ndarray, str]:
        """The lines, which of them start a row, and the text of a row that needs the next block.

        `first` is the number of the first line. A row of several lines is put whole in its first.
        """
        quoted = np.flatnonzero(is_row & mask(pc.match_substring(lines, '"')))
        cell = f'("([^"]|"")*"|[^"{self.delimiter}]*)'
        plain = f"^{cell}([{self.delimiter}]{cell})*$"
        irregular = quoted[~mask(pc.match_substring_regex(lines.take(quoted), plain))]
        if not len(irregular):
            return lines, is_row, ""
        texts, end = lines.to_pylist(), 0
        for i in (i for i in irregular.tolist() if i >= end):
            try:
                cells, end = self._row(texts, i, first + i, may_wait=not is_last)
            except EOFError:
                return pa.array(texts[:i], pa.string()), is_row[:i], "\n".join([*texts[i:], ""])
            texts[i] = self.delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells)
            is_row[i + 1 : end] = False
        return pa.array(texts), is_row, ""

    def _row(self, texts: list[str], i: int, number: int, may_wait: bool) -> tuple[list[str], int]:
        """The cells of the row that starts in `texts[i]`, and the line after it."""

        padded = (
            rf'^((?:[^"]|"")*") +(?=[{self.delimiter}]|$)'  # The end of a cell of several lines.
        )

        def lines(escape: str | None) -> Iterator[str]:
            for j in range(i, len(texts)):  # A backslash escapes only a quote or itself.
                text = re.sub(r'\\(["\\])?', _escaped, texts[j]) if escape else texts[j]
                yield (re.sub(padded, r"\1", text) if j > i else text) + "\n"
            if may_wait and sum(map(len, texts[i:])) < MAX_CELL_BYTES:
                raise EOFError

        is_closed = False
        for escape in ["\\", None] if '\\"' in texts[i] else [None, "\\"]:
            dialect = {"escapechar": escape, "skipinitialspace": True, "strict": True}
            reader = csv.reader(lines(escape), delimiter=self.delimiter, **dialect)  # type: ignore
            try:
                cells, is_closed = next(reader), reader.line_num == 1
            except csv.Error:
                continue
            if len(cells) == self.width:
                self._check_no_rows_inside(cells, texts[i : i + reader.line_num], number)
                return cells, i + reader.line_num
        cells = split_line(texts[i], self.delimiter)
        if any(cell.lstrip().startswith('"') for cell in cells) and not is_closed:
            if len(cells) != self.width:
                raise ValueError(
                    f"{self.name}: the row on line {number} has a quote that is not closed at the "
                    f"end of a cell: {texts[i][:80]!r}. {_REMEDY}"
                )
            if not self.last_stray:
                self.notes.append(
                    f"In {self.name}, a quote that does not enclose a cell was read as part of it. "
                    f"The first is on line {number}."
                )
            self.last_stray = number
        self.check_width(cells, texts[i], number)
        return cells, i + 1

    def _check_no_rows_inside(self, cells: list[str], lines: list[str], number: int) -> None:
        """Two stray quotes would make one cell of all the rows between them."""
        is_json = any(re.fullmatch(r"(?s)\[\n.*\]|\{\n.*\}", cell) for cell in cells)
        if len(lines) > 1 and not is_json and sum(map(self._looks_like_a_row, lines)) > 1:
            raise ValueError(
                f"{self.name}: a quote on line {number} opens a cell that runs to line "
                f"{number + len(lines) - 1}, over what look like whole rows. {_REMEDY}"
            )

    def _looks_like_a_row(self, line: str) -> bool:
        cells = split_line(line, self.delimiter)
        is_prose = self.width > 1 and all(cell.startswith(" ") for cell in cells[1:])
        if len(cells) < self.width or (is_prose and not self.is_padded):
            return False
        if not self.numeric:
            return len(cells) == self.width
        # The stray quote's own cell may hold delimiters, so a column is counted from either end.
        pairs = ((cells[j], cells[j - self.width]) for j in self.numeric)
        return all(any(map(_may_be_number, either)) for either in pairs)

    def check_width(self, cells: Sequence[str], line: str, number: int) -> None:
        if len(cells) == self.width:
            return
        cause = f"Is a decimal comma, or a {self.delimiter!r} within a value, not in quotes?"
        if self.last_stray and 0 < number - self.last_stray < MAX_TITLE_LINES:
            cause = (
                f"A quote on line {self.last_stray} is not closed at the end of a cell. {_REMEDY}"
            )
        raise ValueError(
            f"{self.name}: line {number} has {len(cells)} fields, but the header has {self.width}: "
            f"{line[:80]!r}. {cause}"
        )


def _escaped(match: re.Match[str]) -> str:
    return match[0] if match[1] else "\\\\"


def _may_be_number(cell: str) -> bool:
    return is_number(cell := cell.strip('" ')) or cell.lower() in ("", "na", "nan", "null", "\\n")
