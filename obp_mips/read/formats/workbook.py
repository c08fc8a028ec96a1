"""An Excel workbook, by openpyxl. Its table is the one sheet that has the expected columns."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..header import MAX_TITLE_LINES, Header, header_row, note_title, row_with_names
from ..limits import check_expansion, check_held
from ..table import Part

ANY_EXPANDED_BYTES = 2**24  # XML is far slower to read than CSV.


def read_workbook(
    name: str, content: bytes, expected: Sequence[str], decimal: str | None, notes: list[str]
) -> list[Part]:
    """Return the table's sheet as one part of text cells. An empty workbook has no parts."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        expanded = sum(member.file_size for member in archive.infolist())
        check_expansion(name, expanded, len(content), ANY_EXPANDED_BYTES)
        check_held(name, 4 * expanded)
        # XlsxWriter saves each formula as 0, and asks for them all to be calculated on opening.
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    book = _loaded(name, content, data_only=True)
    sheets = {sheet.title: _rows(sheet, decimal or ".") for sheet in book.worksheets}
    filled = {title: rows for title, rows in sheets.items() if any(map(any, rows))}
    if not filled:
        return []
    title = _chosen_sheet(name, filled, expected)
    rows = filled[title]
    top = header_row(name, rows[: 2 * MAX_TITLE_LINES], expected)
    if len(filled) > 1:
        notes.append(f"Of the sheets of {name}, only {title!r} was read.")
    note_title(name, top, notes)
    _fill_merged_cells(book[title], rows, top)
    formulas = _loaded(name, content, data_only=False)[title]
    uncalculated = _uncalculated(book[title], formulas, is_stale=is_stale)
    header = Header(name, rows[top])
    kept = [i for i in range(top + 1, len(rows)) if any(rows[i])]

    def read(label: str) -> pa.Array:
        j = header.find(label)
        if j in uncalculated:
            raise ValueError(
                f"{name}: the formula in cell {uncalculated[j]} was never calculated. Open the "
                "workbook in a spreadsheet and save it, or write values"
            )
        return pa.array([rows[i][j] for i in kept], pa.string())

    return [Part(header, len(kept), read, lambda row: f"row {row + 1} (line {kept[row] + 1})")]


def _chosen_sheet(name: str, sheets: dict[str, list[list[str]]], expected: Sequence[str]) -> str:
    """Return the title of the one sheet that has an `expected` column, or else of the first."""
    titles = [title for title, rows in sheets.items() if row_with_names(rows, expected) is not None]
    if len(titles) > 1:
        raise ValueError(
            f"{name} has the table's columns in several sheets: {titles}. Save the one that is "
            "meant as a file of its own"
        )
    return titles[0] if titles else next(iter(sheets))


def _fill_merged_cells(sheet: Any, rows: list[list[str]], top: int) -> None:
    """Copy the value of each merged range below the header, `rows[top]`, into all its cells."""
    for merged in sheet.merged_cells.ranges:
        if merged.min_row > top + 1:
            for row, column in merged.cells:
                rows[row - 1][column - 1] = rows[merged.min_row - 1][merged.min_col - 1]


def _uncalculated(values: Any, formulas: Any, is_stale: bool) -> dict[int, str]:
    """Return, by column, the first cell whose formula has no saved result.

    `values` and `formulas` are the same sheet, loaded each way. If it `is_stale`, 0 is no result.
    """
    coordinates: dict[int, str] = {}
    for formula in formulas._cells.values():
        if formula.data_type == "f":
            cell = values[formula.coordinate]
            if cell.data_type == "n" and (cell.value is None or (is_stale and cell.value == 0)):
                coordinates.setdefault(cell.column - 1, cell.coordinate)
    return coordinates


def _loaded(name: str, content: bytes, data_only: bool) -> Any:
    import openpyxl  # It is slow to import.

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions.
            return openpyxl.load_workbook(
                io.BytesIO(content), data_only=data_only, keep_links=False
            )
    except Exception as error:  # openpyxl has no class for a damaged workbook.
        raise ValueError(f"{name} is not a whole Excel workbook: {error!r:.200}") from None


def _rows(sheet: Any, decimal: str) -> list[list[str]]:
    """Return a sheet as text, up to its last value. `max_row` would count styled empty cells."""
    filled = [place for place, cell in sheet._cells.items() if cell.value is not None]
    filled += [(cells.max_row, cells.max_col) for cells in sheet.merged_cells.ranges]
    n_rows, n_columns = np.max(filled or [(1, 1)], axis=0).tolist()
    check_held(f"Sheet {sheet.title!r}", 100 * n_rows * n_columns)
    rows = sheet.iter_rows(max_row=n_rows, max_col=n_columns, values_only=True)
    return [[_text(cell, decimal) for cell in row] for row in rows]


def _text(cell: object, decimal: str) -> str:
    """Return a cell as text. Excel keeps 15 digits, so a longer number is written as a float."""
    if isinstance(cell, int | float) and abs(cell) >= 1e15:
        return f"{cell:.14e}"
    if isinstance(cell, float):
        return np.format_float_positional(cell, trim="-").replace(".", decimal)
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").strip()
