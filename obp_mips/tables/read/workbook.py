"""An Excel workbook. Its table is the one sheet that has the expected columns."""

from __future__ import annotations

import itertools
import re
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
# openpyxl's fast reader tells of neither. A formula that gives empty text has t="str".
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="(\w+):(\w+)"')
_UNCALCULATED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*?r="(\w+)"[^>]*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def open_workbook(file: File, expected: Sequence[str]) -> list[Part]:
    with file.reading(), zipfile.ZipFile(file.path) as archive:
        expanded = sum(member.file_size for member in archive.infolist())
        settings = (
            archive.open("xl/workbook.xml").read(2**20)
            if "xl/workbook.xml" in archive.NameToInfo
            else b""
        )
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
    # XlsxWriter saves each formula as 0, and asks for them all to be calculated on opening.
    blank = b"<v></v>" if b'fullCalcOnLoad="1"' in settings else b"<v>0</v>"
    marked = (
        (rows, xml.replace(b"</f><v>0</v>", b"</f>" + blank)) for rows, xml in sheets.values()
    )
    return [Sheet(file.name, *sheet, expected, notes) for sheet in marked]


def _sheets(
    file: File, expected: Sequence[str]
) -> tuple[dict[str, tuple[list, bytes]], tuple[str, ...]]:
    """The rows and XML of each sheet that names an `expected` column, or else of the first."""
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
        sheets = {t: (list(rows(book[t])), book[t]._get_source().read()) for t in chosen}
        return sheets, tuple(notes) * (len(filled) > 1)


class _Number(str):
    """A cell that was stored as a number, and so has no decimal mark of its own."""


def _place(reference: bytes) -> tuple[int, int]:
    """The row and column of "B2", from 0."""
    from openpyxl.utils.cell import coordinate_to_tuple

    row, column = coordinate_to_tuple(reference.decode())
    return row - 1, column - 1


def _text(cell: object) -> str:
    """Excel keeps 15 digits, so a longer whole number is written as the float that it is."""
    if isinstance(cell, int | float) and abs(cell) >= 1e15:
        return f"{cell:.14e}"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else _Number(np.format_float_positional(cell))
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").strip()


class Sheet(Part):
    def __init__(
        self,
        name: str,
        rows: list[list[str]],
        xml: bytes,
        expected: Sequence[str],
        notes: tuple[str, ...],
    ) -> None:
        number = header_row(name, rows[: 2 * MAX_TITLE_LINES], expected)
        self._stale = {_place(ref)[1]: ref.decode() for ref in reversed(_UNCALCULATED.findall(xml))}
        for (top, left), (bottom, right) in (map(_place, ends) for ends in _MERGED.findall(xml)):
            if number < top < len(rows) and left < len(rows[top]):
                width = min(right + 1, len(rows[number]))
                for row in rows[top : bottom + 1] if left < width else ():
                    row += [""] * (width - len(row))
                    row[left:width] = [rows[top][left]] * (width - left)
        kept = [i for i in range(number + 1, len(rows)) if any(rows[i])]
        super().__init__(Header(name, rows[number]), len(kept))
        self._rows, self._lines = [rows[i] for i in kept], np.array(kept) + 1
        self._notes = notes + title_note(name, number)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        def column(j: int) -> pa.Array:
            if j in self._stale:
                raise ValueError(
                    f"{self.name}: the formula in cell {self._stale[j]} was never calculated. Open "
                    "the workbook in a spreadsheet and save it, or write values"
                )
            cells = [row[j] if j < len(row) else "" for row in self._rows]
            mark = self.decimal or "."
            return pa.array(
                [c.replace(".", mark) if type(c) is _Number else c for c in cells], pa.string()
            )

        if self._rows:
            columns = {name: column(self.header.find(name)) for name in names}
            yield Chunk(self, columns, 0, self.decimal, self._lines, self._notes)
