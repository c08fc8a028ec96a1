"""CSV and TSV files as people save them. The first lines show the delimiter and the header.

Arrow parses the cells. A line whose quotes break RFC 4180 is rewritten for it first, by
`quotes.py`, since every library misreads or refuses some of those: see `benchmarks/readers.py`.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..columns import stored_part
from ..header import MAX_TITLE_LINES, Header, header_row, naming, title_note
from ..labels import mask
from ..limits import check_blank_rows, check_columns
from ..spool import Spool
from ..table import Part
from .quotes import Quotes, split_line

DELIMITERS = ",;\t|"
HEAD_LINES = 2 * MAX_TITLE_LINES
MARKED_ROWS = 2000  # Those that show the decimal mark.
# Numbers in which the mark cannot be a thousands separator.
_DECIMALS = {
    mark: rf"^\s*[-+]?(0[{mark}]\d+|\d+[{mark}](\d\d?|\d{{4,}})"
    rf"|\d{{1,3}}([{other}]\d{{3}})+[{mark}]\d+)\s*$"
    for mark, other in [(".", ","), (",", ".")]
}


def read_delimited(
    name: str, blocks: Iterator[str], expected: Sequence[str], spool: Spool, notes: list[str]
) -> Iterator[Part]:
    """The header should hold one of the `expected` columns. A blank file has no parts."""
    text = ""
    while text.count("\n", 0, 2**21) <= HEAD_LINES and len(text) < 2**21:
        if (block := next(blocks, None)) is None:
            break
        text += block
    head = text.split("\n", HEAD_LINES)[:-1]
    if not any(line.strip(' \t"\x1a' + DELIMITERS) for line in head):
        if len(head) < HEAD_LINES:
            return
        raise ValueError(f"{name} has no header in its first {HEAD_LINES} lines, the limit")
    check_columns(name, max(map(head[0].count, DELIMITERS)) + 1)
    delimiter = _delimiter(head, expected)
    rows = [split_line(line, delimiter) for line in head]
    top = header_row(name, rows, expected)
    notes += title_note(name, top)

    n_lines = _header_end(head, top)
    names = split_line("\n".join(head[top:n_lines]), delimiter)
    header = Header(name, [" ".join(label.split("\n")).strip() for label in names])
    quotes = Quotes.of(name, delimiter, rows[n_lines:], header, head[top], notes)
    blank = rf'^(\s|[{delimiter}\x1a]|"")*$'
    n_rows, rest, decimal = 0, "", None
    body = itertools.chain([text.split("\n", n_lines)[-1]], blocks, [None])
    for block in body:
        lines = pc.split_pattern(pa.array([rest + (block or "")]), "\n").flatten()[:-1]
        is_row = ~mask(pc.or_(pc.match_substring_regex(lines, blank), pc.equal(lines, head[top])))
        lines, is_row, rest = quotes.mended(lines, is_row, n_lines + 1, is_last=block is None)
        numbers, n_lines = n_lines + 1 + np.flatnonzero(is_row), n_lines + len(lines)
        check_blank_rows(name, n_lines - n_rows - len(numbers), n_rows + len(numbers))
        if len(numbers):
            columns = _parsed(lines.filter(pa.array(is_row)), numbers, quotes)
            decimal = decimal if n_rows else _decimal_mark(columns, delimiter)
            yield replace(stored_part(header, columns, spool, n_rows, numbers), decimal=decimal)
            n_rows += len(numbers)
    if not n_rows:
        yield replace(Part.of(name, {}), header=header)


def _header_end(head: Sequence[str], top: int) -> int:
    """The line after the header, of which a quoted cell may hold line breaks."""
    n_quotes = np.cumsum([line.count('"') for line in head[top : top + 10]])
    is_open = re.search(rf'(^|[{DELIMITERS}])"[^"]*$', head[top]) and (n_quotes % 2 == 0).any()
    return top + 1 + (int(np.argmin(n_quotes % 2)) if is_open else 0)


def _parsed(rows: pa.Array, numbers: np.ndarray, quotes: Quotes) -> list[pa.ChunkedArray]:
    whole = pa.ListArray.from_arrays([0, len(rows)], rows)
    data = pc.binary_join(whole, "\n")[0].as_buffer()
    names = list(map(str, range(quotes.width)))
    try:
        return pyarrow.csv.read_csv(
            data,
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=quotes.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        ).columns
    except pa.ArrowInvalid:
        for number, row in zip(numbers, rows.to_pylist(), strict=True):
            quotes.check_width(split_line(row, quotes.delimiter), row, number)
        raise


def _decimal_mark(columns: Sequence[pa.ChunkedArray], delimiter: str) -> str | None:
    """As `as_numbers` takes it."""
    cells = pa.concat_arrays([column[:MARKED_ROWS].combine_chunks() for column in columns])
    marks = [
        m for m, form in _DECIMALS.items() if mask(pc.match_substring_regex(cells, form)).any()
    ]
    if len(marks) == 1:
        return marks[0]
    return None if delimiter == ";" else ""


def _delimiter(lines: Sequence[str], expected: Sequence[str]) -> str:
    """The one that shows an expected name first, or else that gives the most cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [split_line(line, delimiter) for line in lines]
        if (number := naming(rows, expected)) is not None:
            return -number, len(rows[number])
        widths = Counter(len(row) for row in rows if row)
        return -HEAD_LINES, max(widths, key=widths.__getitem__, default=0)

    return max(DELIMITERS, key=merit)
