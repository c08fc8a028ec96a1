"""From the bytes of a CSV file to cells, with every line accounted for.

Arrow's, DuckDB's and Polars' parsers each lose or refuse rows around a stray quote, and take one
way of escaping for a whole file: see docs/development.md. Here a row is read by the first of three
conventions under which it is whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...numerics.threads import inlined, kernel
from .limits import MAX_CELL_BYTES

QUOTE, BACKSLASH, SPACE, TAB, LF, CR, END_MARK = b'"\\ \t\n\r\x1a'
# A quote in a quoted cell is doubled (RFC 4180), or has a backslash; or else a quote that is not
# properly closed on its line is a character like any other.
DOUBLED, BACKSLASHED, LITERAL = range(3)
UNCLOSED, HAS_BACKSLASH = 1, 2  # What a reading of a row met.
LINE, START, STOP, BREAKS, READING = range(5)  # The columns of `Cells.rows`.


@dataclass(frozen=True)
class Cells:
    """The rows at the start of some bytes. Lines count from 0.

    Attributes
    ----------
    cells
        The wanted ones, row after row.
    n_bytes, n_lines
        How far these reach, with the blank rows and repeated headers among them.
    ragged
        The number of cells of the row that comes next, if it has the wrong one; otherwise 0.
    is_unclosed
        Whether that row has a quote that is not closed at the end of a cell.
    """

    cells: pa.Array
    rows: np.ndarray
    n_bytes: int
    n_lines: int
    n_blank: int
    ragged: int
    is_unclosed: bool

    @classmethod
    def of(
        cls, data: bytes, is_last: bool, delimiter: str, header: bytes, wanted: np.ndarray
    ) -> Cells:
        """`wanted` has a flag for each column."""
        text = np.empty(len(data), np.uint8)
        rows = np.empty((len(data) // len(wanted) + 1, 5), "i4")
        offsets = np.empty(len(rows) * wanted.sum() + 1, np.int32)
        source, repeated = np.frombuffer(data, np.uint8), np.frombuffer(header, np.uint8)
        out = (wanted, text, offsets, rows)
        n_rows, *counts = _rows(source, is_last, ord(delimiter), repeated, *out)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
        cells = pa.Array.from_buffers(pa.binary(), n_rows * wanted.sum(), buffers)
        return cls(cells, rows[:n_rows], *counts)


@kernel
def _rows(
    data: np.ndarray,
    is_last: bool,
    delimiter: int,
    header: np.ndarray,
    wanted: np.ndarray,
    text: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
) -> tuple[int, int, int, int, int, bool]:
    end, width, n_wanted = len(data), len(wanted), wanted.sum()
    start = line = n_rows = n_blank = offsets[0] = 0
    while start < end:
        stop, is_blank = _skipped(data, start, delimiter, header)
        is_row, breaks, reading = stop < 0, 0, DOUBLED
        # A quote may yet be closed by bytes that are still to come.
        may_grow = not is_last and end - start <= MAX_CELL_BYTES
        first_met, is_settled = 0, False
        while is_row:
            found = _row(data, start, delimiter, reading, wanted, text, offsets, n_rows * n_wanted)
            stop, n_cells, breaks, met = found
            if stop + 1 >= end and may_grow:
                return n_rows, start, line, n_blank, 0, False
            is_whole = n_cells == width and (reading == LITERAL or not met & UNCLOSED)
            if reading == DOUBLED and not is_settled:
                first_met = met
                if met & HAS_BACKSLASH and (breaks or not is_whole):
                    reading = BACKSLASHED
                    continue
            if is_whole:
                break
            if reading == BACKSLASHED:
                reading, is_settled = DOUBLED, True
            elif reading == DOUBLED and met & UNCLOSED:
                reading = LITERAL
            elif stop + 1 >= end and not is_last:
                return n_rows, start, line, n_blank, 0, False
            else:
                return n_rows, start, line, n_blank, n_cells, bool(first_met & UNCLOSED)
        if stop + 1 >= end and not is_last:
            break
        if is_row:
            rows[n_rows, LINE], rows[n_rows, START], rows[n_rows, STOP] = line, start, stop
            rows[n_rows, BREAKS], rows[n_rows, READING] = breaks, reading
            n_rows += 1
        n_blank, line = n_blank + is_blank, line + 1 + breaks
        start = stop + 1 + (stop + 1 < end and data[stop] == CR and data[stop + 1] == LF)
    return n_rows, min(start, end), line, n_blank, 0, False


@inlined
def _skipped(data: np.ndarray, start: int, delimiter: int, header: np.ndarray) -> tuple[int, bool]:
    """Where the line ends if it is blank or repeats the header, or else -1; and if it is blank."""
    end, i, n_quotes = len(data), start, 0
    while i < end and (data[i] == delimiter or data[i] in (SPACE, TAB, QUOTE, END_MARK)):
        i, n_quotes = i + 1, n_quotes + (data[i] == QUOTE)
    if n_quotes % 2 == 0 and (i == end or data[i] == LF or data[i] == CR):
        return i, True
    i = start
    while i < end and i - start < len(header) and data[i] == header[i - start]:
        i += 1
    is_header = i - start == len(header) and (i == end or data[i] == LF or data[i] == CR)
    return i if is_header else -1, False


@inlined
def _row(
    data: np.ndarray,
    i: int,
    delimiter: int,
    reading: int,
    wanted: np.ndarray,
    text: np.ndarray,
    offsets: np.ndarray,
    k: int,
) -> tuple[int, int, int, int]:
    """Write the wanted cells from `offsets[k]` on. Returns where the row ends, its number of cells
    and of line breaks within them, and what it met."""
    end, at, n_cells, breaks, met = len(data), np.int64(offsets[k]), 0, 0, 0
    while True:
        begun, j = at, i
        while j < end and data[j] == SPACE:
            j += 1
        if j < end and data[j] == QUOTE:
            j += 1
            while j < end:
                byte, following = data[j], data[j + 1] if j + 1 < end else 0
                if byte == QUOTE and following != QUOTE:
                    break
                if byte == LF or (byte == CR and following != LF):
                    if reading == LITERAL:
                        break
                    breaks += 1
                is_escape = byte == BACKSLASH and following in (QUOTE, BACKSLASH)
                met |= HAS_BACKSLASH * is_escape
                if byte == QUOTE or (is_escape and reading == BACKSLASHED):
                    text[at] = byte
                    at, j = at + (following == BACKSLASH), j + 1
                text[at] = data[j]
                at, j = at + 1, j + 1
            is_closed = j < end and data[j] == QUOTE
            j = min(j + 1, end)
            while j < end and data[j] != delimiter and data[j] in (SPACE, TAB):
                j += 1
            if is_closed and (j == end or data[j] == delimiter or data[j] in (LF, CR)):
                i = j
            elif reading == LITERAL:
                at = begun
            else:
                return j, n_cells, breaks, met | UNCLOSED
        while i < end:
            byte = data[np.uint64(i)]  # An unsigned index needs no test for wrapping around.
            if byte == delimiter or (byte <= CR and byte in (LF, CR)):
                break
            if byte == QUOTE and at > begun and text[at - 1] == BACKSLASH:
                at -= 1
            text[np.uint64(at)] = byte
            at, i = at + 1, i + 1
        if n_cells < len(wanted) and wanted[n_cells]:
            k += 1
            offsets[k] = at
        else:
            at = begun
        n_cells += 1
        if i == end or data[i] != delimiter or (breaks and n_cells > len(wanted)):
            return i, n_cells, breaks, met | UNCLOSED * (breaks > 0 and n_cells != len(wanted))
        i += 1
