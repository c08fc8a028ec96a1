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
from pyarrow import csv

from ..columns import stored_part
from ..header import MAX_TITLE_LINES, Header, header_row, note_title, row_with_names
from ..labels import mask, matching
from ..limits import check_blank_rows, check_columns
from ..spool import Spool
from ..table import Part
from .quotes import Quotes, split_line

DELIMITERS = ",;\t|"
HEAD_LINES = 2 * MAX_TITLE_LINES
MARKED_ROWS = 2000  # The decimal mark is guessed from this many rows.
# Numbers in which the mark cannot be a thousands separator.
_DECIMALS = {
    mark: rf"^\s*[-+]?(0[{mark}]\d+|\d+[{mark}](\d\d?|\d{{4,}})"
    rf"|\d{{1,3}}([{other}]\d{{3}})+[{mark}]\d+)\s*$"
    for mark, other in [(".", ","), (",", ".")]
}


def read_delimited(
    name: str, blocks: Iterator[str], expected: Sequence[str], spool: Spool, notes: list[str]
) -> Iterator[Part]:
    """Yield a part for each block of text that has rows. A blank file has no parts.

    The header should hold one of the `expected` columns.
    """
    text = _first_blocks(blocks)
    head = text.split("\n", HEAD_LINES)[:-1]
    if not any(line.strip(' \t"\x1a' + DELIMITERS) for line in head):
        if len(head) < HEAD_LINES:
            return
        raise ValueError(f"{name} has no header in its first {HEAD_LINES} lines, the limit")
    check_columns(name, max(map(head[0].count, DELIMITERS)) + 1)
    delimiter = _delimiter(head, expected)
    rows = [split_line(line, delimiter) for line in head]
    top = header_row(name, rows, expected)
    note_title(name, top, notes)

    end = _header_end(head, top)
    names = split_line("\n".join(head[top:end]), delimiter)
    header = Header(name, [label.replace("\n", " ").strip() for label in names])
    quotes = Quotes.of(header, head[top], delimiter, rows[end:], notes)
    body = itertools.chain([text.split("\n", end)[-1]], blocks)
    n_rows = 0
    for lines, line_numbers in _row_blocks(body, head[top], end, quotes):
        columns = _parsed(lines, line_numbers, quotes)
        if not n_rows:
            decimal = _decimal_mark(columns, delimiter)
        yield replace(stored_part(header, columns, spool, n_rows, line_numbers), decimal=decimal)
        n_rows += len(line_numbers)
    if not n_rows:
        yield Part.empty(header)


def _first_blocks(blocks: Iterator[str]) -> str:
    """Take blocks until they hold over `HEAD_LINES` lines or 2**21 characters, and join them."""
    text = ""
    for block in blocks:
        text += block
        if len(text) >= 2**21 or text.count("\n") > HEAD_LINES:
            break
    return text


def _row_blocks(
    body: Iterator[str], header_line: str, n_lines: int, quotes: Quotes
) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Yield each block's rows as text with mended quotes, and the line on which each starts.

    `n_lines` lines come before the `body`. Blank lines and repeats of the header are left out.
    """
    blank = rf'^(\s|[{quotes.delimiter}\x1a]|"")*$'
    n_rows = 0
    unfinished = ""
    for block in itertools.chain(body, [None]):
        lines = pc.split_pattern(pa.array([unfinished + (block or "")]), "\n").flatten()[:-1]
        is_row = ~mask(pc.or_(pc.match_substring_regex(lines, blank), pc.equal(lines, header_line)))
        lines, is_row, unfinished = quotes.mended(lines, is_row, n_lines + 1, is_last=block is None)
        line_numbers = n_lines + 1 + np.flatnonzero(is_row)
        n_lines += len(lines)
        n_rows += len(line_numbers)
        check_blank_rows(quotes.name, n_lines - n_rows, n_rows)
        if len(line_numbers):
            yield lines.filter(pa.array(is_row)), line_numbers


def _header_end(head: Sequence[str], top: int) -> int:
    """Return the index of the line after the header, whose quoted cells may hold line breaks."""
    n_quotes = np.cumsum([line.count('"') for line in head[top : top + 10]])
    is_open = re.search(rf'(^|[{DELIMITERS}])"[^"]*$', head[top]) and (n_quotes % 2 == 0).any()
    return top + 1 + (int(np.argmin(n_quotes % 2)) if is_open else 0)


def _parsed(rows: pa.Array, line_numbers: np.ndarray, quotes: Quotes) -> list[pa.ChunkedArray]:
    """Split rows into columns of text. A row of another width than the header's is an error."""
    data = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0].as_buffer()
    names = list(map(str, range(quotes.width)))
    types = dict.fromkeys(names, pa.string())
    try:
        return csv.read_csv(
            data,
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(delimiter=quotes.delimiter, newlines_in_values=True),
            csv.ConvertOptions(check_utf8=False, column_types=types),
        ).columns
    except pa.ArrowInvalid:
        for number, row in zip(line_numbers, rows.to_pylist(), strict=True):
            quotes.check_width(split_line(row, quotes.delimiter), row, number)
        raise


def _decimal_mark(columns: Sequence[pa.ChunkedArray], delimiter: str) -> str | None:
    """Guess the `decimal` of `as_numbers` from the first rows or, failing that, the delimiter."""
    cells = pa.concat_arrays([column[:MARKED_ROWS].combine_chunks() for column in columns])
    marks = [mark for mark, pattern in _DECIMALS.items() if matching(cells, pattern).any()]
    if len(marks) == 1:
        return marks[0]
    return None if delimiter == ";" else ""


def _delimiter(lines: Sequence[str], expected: Sequence[str]) -> str:
    """Return the delimiter that shows an expected name first, or else that gives the most cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [split_line(line, delimiter) for line in lines]
        number = row_with_names(rows, expected)
        if number is not None:
            return -number, len(rows[number])
        widths = Counter(len(row) for row in rows if row)
        return -HEAD_LINES, max(widths, key=widths.__getitem__, default=0)

    return max(DELIMITERS, key=merit)
