"""An Excel workbook. Its table is the one sheet that has the expected columns."""

from __future__ import annotations

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .file import File
from .header import MAX_TITLE_LINES, Header, header_row, naming, title_note
from .limits import check_expansion, check_held
from .part import Chunk, Part

ANY_EXPANDED_BYTES = 2**24  # XML is far slower to read than CSV.


def open_workbook(file: File, expected: Sequence[str]) -> list[Part]:
    with file.reading(), zipfile.ZipFile(file.path) as archive:
        expanded = sum(member.file_size for member in archive.infolist())
    check_expansion(file.name, expanded, file.path.stat().st_size, ANY_EXPANDED_BYTES)
    check_held(file.name, expanded)
    try:
        sheets, notes = _sheets(file, expected)
    except Exception as error:  # openpyxl has no class for a damaged workbook.
        raise ValueError(f"{file.name} is not a whole Excel workbook: {error!r:.200}") from None
    if len(sheets) > 1:
        raise ValueError(
            f"{file.name} has the table's columns in several sheets: {list(sheets)}. Save the one "
            "that is meant as a file of its own"
        )
    return [Sheet(file.name, rows, expected, notes) for rows in sheets.values()]


def _sheets(file: File, expected: Sequence[str]) -> tuple[dict[str, list], tuple[str, ...]]:
    """The rows of each sheet that names an `expected` column, or else of the first with any."""
    import openpyxl  # It is slow to import.

    def rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Some programs record too few rows.
        return (list(map(_text, row)) for row in sheet.iter_rows(values_only=True))

    with file.path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        heads = {s.title: list(itertools.islice(rows(s), MAX_TITLE_LINES)) for s in book.worksheets}
        filled = [title for title, head in heads.items() if any(map(any, head))]
        chosen = [t for t in filled if naming(heads[t], expected) is not None] or filled[:1]
        notes = (f"Of the sheets of {file.name}, only {title!r} was read." for title in chosen)
        return {t: list(rows(book[t])) for t in chosen}, tuple(notes) * (len(filled) > 1)


def _text(cell: object) -> str:
    """Excel keeps 15 digits, so a longer whole number is written as the float that it is."""
    if isinstance(cell, int | float) and abs(cell) >= 1e15:
        return f"{cell:.14e}"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else np.format_float_positional(cell)
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").strip()


class Sheet(Part):
    def __init__(
        self, name: str, rows: list[list[str]], expected: Sequence[str], notes: tuple[str, ...]
    ) -> None:
        number = header_row(name, rows[: 2 * MAX_TITLE_LINES], expected)
        kept = [i for i in range(number + 1, len(rows)) if any(rows[i])]
        super().__init__(Header(name, rows[number]), len(kept))
        self._rows, self._lines = [rows[i] for i in kept], np.array(kept) + 1
        self._notes = notes + title_note(name, number)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        def column(j: int) -> pa.Array:
            return pa.array([row[j] if j < len(row) else "" for row in self._rows], pa.string())

        if self._rows:
            columns = {name: column(self.header.find(name)) for name in names}
            yield Chunk(self, columns, 0, "", self._lines, self._notes)
