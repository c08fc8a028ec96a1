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
from ..labels import mask, matching
from ..limits import MAX_CELL_BYTES

_REMEDY = "Remove that quote, or double it inside a quoted cell, or save the table as Parquet"
csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_BYTES))


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells. A quote that is not closed on it is a plain character."""
    if '"' not in line:
        return line.split(delimiter) if line else []
    d = re.escape(delimiter)
    cells = re.findall(rf'(?: *"([^"]*(?:""[^"]*)*)"\s*?|([^{d}]*)){d}', line + delimiter)
    return [inside.replace('""', '"') or bare for inside, bare in cells]


@dataclass
class Quotes:
    """Mends the quotes of one file.

    Real rows have numbers in the `numeric` columns, which tells them from prose inside a cell. The
    file `is_padded` if a space may follow its delimiter. `last_stray` is the last line on which a
    quote enclosed no cell.
    """

    name: str
    delimiter: str
    width: int
    numeric: list[int]
    is_padded: bool
    notes: list[str]
    last_stray: int = 0

    @classmethod
    def of(
        cls,
        header: Header,
        header_line: str,
        delimiter: str,
        first_rows: Sequence[list[str]],
        notes: list[str],
    ) -> Quotes:
        width = len(header.names)
        usual = [row for row in first_rows if len(row) == width]
        columns = [[cell for cell in column if cell.strip()] for column in zip(*usual, strict=True)]
        numeric = [j for j, cells in enumerate(columns) if cells and all(map(is_number, cells))]
        is_padded = delimiter == "\t" or f"{delimiter} " in header_line
        return cls(header.owner, delimiter, width, numeric, is_padded=is_padded, notes=notes)

    def mended(
        self, lines: pa.Array, is_row: np.ndarray, first: int, is_last: bool
    ) -> tuple[pa.Array, np.ndarray, str]:
        """Return the mended lines, which of them start a row, and the text of any unfinished row.

        `first` is the number of the first line. A row of several lines is put whole in its first.
        An unfinished row needs the next block.
        """
        quoted = np.flatnonzero(is_row & mask(pc.match_substring(lines, '"')))
        cell = f'("([^"]|"")*"|[^"{self.delimiter}]*)'
        plain = f"^{cell}([{self.delimiter}]{cell})*$"
        irregular = quoted[~matching(lines.take(quoted), plain)]
        if not len(irregular):
            return lines, is_row, ""
        texts = lines.to_pylist()
        end = 0
        for i in irregular.tolist():
            if i < end:  # This line is inside the row before.
                continue
            try:
                cells, end = self._row(texts, i, first + i, may_wait=not is_last)
            except EOFError:
                return pa.array(texts[:i], pa.string()), is_row[:i], "\n".join([*texts[i:], ""])
            texts[i] = self.delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells)
            is_row[i + 1 : end] = False
        return pa.array(texts), is_row, ""

    def _row(self, texts: list[str], i: int, number: int, may_wait: bool) -> tuple[list[str], int]:
        """Return the cells of the row that starts in `texts[i]`, and the index of the next line.

        If the row runs past these lines and it `may_wait` for more, raise `EOFError`.
        """
        # Spaces after the quote that ends a cell of several lines.
        padded = rf'^((?:[^"]|"")*") +(?=[{self.delimiter}]|$)'

        def lines(escape: str | None) -> Iterator[str]:
            for j in range(i, len(texts)):  # A backslash escapes only a quote or itself.
                text = re.sub(r'\\(["\\])?', _escaped, texts[j]) if escape else texts[j]
                yield (re.sub(padded, r"\1", text) if j > i else text) + "\n"
            if may_wait and sum(map(len, texts[i:])) < MAX_CELL_BYTES:
                raise EOFError

        is_closed = False
        escapes = ["\\", None] if '\\"' in texts[i] else [None, "\\"]
        for escape in escapes:
            dialect = {"escapechar": escape, "skipinitialspace": True, "strict": True}
            reader = csv.reader(lines(escape), delimiter=self.delimiter, **dialect)  # type: ignore
            try:
                cells = next(reader)
            except csv.Error:
                continue
            is_closed = reader.line_num == 1
            if len(cells) == self.width:
                self._check_no_rows_inside(cells, texts[i : i + reader.line_num], number)
                return cells, i + reader.line_num
        cells = split_line(texts[i], self.delimiter)
        if any(cell.lstrip().startswith('"') for cell in cells) and not is_closed:
            self._accept_stray_quote(cells, texts[i], number)
        self.check_width(cells, texts[i], number)
        return cells, i + 1

    def _accept_stray_quote(self, cells: list[str], line: str, number: int) -> None:
        """Note a quote that encloses no cell. It is an error unless the row is whole with it."""
        if len(cells) != self.width:
            raise ValueError(
                f"{self.name}: the row on line {number} has a quote that is not closed at the "
                f"end of a cell: {line[:80]!r}. {_REMEDY}"
            )
        if not self.last_stray:
            self.notes.append(
                f"In {self.name}, a quote that does not enclose a cell was read as part of it. "
                f"The first is on line {number}."
            )
        self.last_stray = number

    def _check_no_rows_inside(self, cells: list[str], lines: list[str], number: int) -> None:
        """Refuse a cell that holds whole rows, as two stray quotes would make of those between."""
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
    cell = cell.strip('" ')
    return is_number(cell) or cell.lower() in ("", "na", "nan", "null", "\\n")
