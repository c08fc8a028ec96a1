"""Cells that hold several values, and numbered columns that belong together: vectors and tags."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ..validation import MAX_MAGNITUDE
from .labels import as_text, is_list, is_text, mask
from .numbers import as_numbers, is_missing
from .table import Table

MIN_SHARE_WITH_BARS = 0.02  # Of a text column's cells, for it to hold tags as a|b|c.
_QUOTED = r"""^[\[({]\s*u?["']"""
_HALF_OPEN = r"^(\[[^\[\]()]*\)|\([^\[\]()]*\])$"  # As bins are named: (0, 10].


def as_lists(array: pa.Array) -> pa.Array | None:
    """Return the column as lists, or None if it holds none.

    Most cells of text must be in brackets, or be numbers between bars. Ranges such as (0, 10] are
    categories, and not lists.
    """
    if is_list(array):
        return array
    if not is_text(array):
        return None
    text = as_text(array)
    head = text[:1000]
    if _has_numbers_with_bars(head.drop_null()):
        return pc.split_pattern(pc.if_else(is_missing(text), None, text), "|")
    has_brackets = pc.any(pc.match_substring_regex(head, r"[\[({]")).as_py()
    if not has_brackets and head.null_count < 1000:
        return None
    text = without_types(pc.if_else(is_missing(text), None, text))
    in_brackets = pc.mean(pc.match_substring_regex(text, r"(?s)^[\[({].*([\])}]|\.\.\.)$"))
    if (in_brackets.as_py() or 0) <= 0.5:
        return None
    if pc.any(pc.match_substring_regex(text, _HALF_OPEN)).as_py():
        return None
    is_quoted = pc.any(pc.match_substring_regex(text, _QUOTED)).as_py()
    between = r"""["']\s*,?\s*["']""" if is_quoted else r"\s*,\s*|\s+"
    return pc.split_pattern_regex(pc.utf8_trim(text, "[](){} \t\n\"'"), between)


def _has_numbers_with_bars(text: pa.Array) -> bool:
    """Whether most cells are like 0.5|-1|2e-3. Whole numbers alone would be tags or ids."""
    share = pc.mean(pc.match_substring_regex(text, r"^[-+\d.eE ]+(\|[-+\d.eE ]+)+$")).as_py()
    return (share or 0) > 0.5 and pc.any(pc.match_substring(text, ".")).as_py()


def lists_in(column: pa.Array) -> pa.Array:
    """Read every cell as a list, such as `[1, 2]` or `1|2`. Any other cell is a list of one."""
    if is_list(column):
        return column
    text = as_text(column)
    text = pc.if_else(pc.match_substring_regex(text, r"^[\[(]\s*[\])]$"), None, text)
    lists = as_lists(text)
    return pc.split_pattern(text, "|") if lists is None else lists


def lengths(lists: pa.Array) -> np.ndarray:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def share_with_bars(cells: pa.Array) -> float:
    return (pc.mean(pc.match_substring(cells, "|")).as_py() or 0) if is_text(cells) else 0


def without_types(text: pa.Array) -> pa.Array:
    """Remove the types that NumPy and torch print, as in `[np.float32(0.5)]` or `array([0.5])`."""
    if not pc.any(pc.match_substring(text, "(")).as_py():
        return text
    text = pc.replace_substring_regex(text, r"\bnp\.\w+\(([^()]*)\)", r"\1")
    wrapped = r"(?s)^(?:array|tensor|DenseVector)\((\[.*\])[^\[\]]*\)$"
    return pc.replace_substring_regex(text, wrapped, r"\1")


def vector_length(array: pa.Array) -> int:
    """Return the commonest length of the column's vectors, or 0 if it does not hold vectors."""
    cells = as_text(array) if is_text(array) else array
    lists = as_lists(cells.drop_null()[:1000])
    if lists is None:
        return 0
    entries = lists.flatten().drop_null()
    if not len(entries) or np.isnan(as_numbers(entries, ".", yes_and_no=False)).mean() > 0.5:
        return 0
    return int(np.bincount(pc.list_value_length(lists).drop_null().to_numpy()).argmax())


def _as_vectors(array: pa.Array, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `(rows, length)` numbers, NaN where missing, and which cells hold something else."""
    lists = as_lists(array)
    is_float32 = lists is not None and lists.type.value_type == pa.float32()
    vectors = np.full((len(array), length), np.nan, "f4" if is_float32 else "f8")
    if lists is None:
        text = as_text(array)
        return vectors, mask(pc.invert(is_missing(text))) & mask(text.is_valid())
    fits = lengths(lists) == length
    entries = lists.filter(pa.array(fits)).flatten()
    vectors[fits] = as_numbers(entries, ".").reshape(-1, length)
    is_bad = ~fits & (lengths(lists) > 0)
    if is_text(entries):
        is_nan = np.isnan(vectors[fits])
        if is_nan.any():
            is_word = ~mask(is_missing(entries)) & mask(pc.not_equal(entries, ""))
            is_bad[fits] = (is_nan & is_word.reshape(-1, length)).any(axis=1)
    return vectors, is_bad | (np.abs(vectors) > MAX_MAGNITUDE).any(axis=1)


def vectors_in(table: Table, name: str, length: int) -> np.ndarray:
    """Return a column as `(rows, length)` numbers. A cell that holds anything else is an error."""
    column = table.column(name)
    vectors, is_bad = _as_vectors(column, length)
    bad_cells = column.filter(pa.array(is_bad)) if is_text(column) else None
    what = f"a cell that is not a vector of {length} numbers"
    if bad_cells is not None and pc.any(pc.match_substring(bad_cells, "...")).as_py():
        what = "a vector that was cut short when it was printed (save it as Parquet, or as a list)"
    table.refuse(is_bad, [name], what)
    return vectors


def as_tags(array: pa.Array) -> sparse.csr_matrix | None:
    """Return a 0/1 matrix of rows by tags, or None if the column holds no tags.

    Lists of whole numbers are tags unless all are of one length.
    """
    lists = as_lists(array)
    if lists is None and is_text(array):
        text = as_text(array)
        if share_with_bars(text) >= MIN_SHARE_WITH_BARS:
            lists = pc.split_pattern(text, "|")
    elif lists is not None and vector_length(array):
        numbers = as_numbers(lists.flatten(), ".")
        sizes = pc.list_value_length(lists).drop_null()
        if len(pc.unique(sizes)) == 1 or (numbers != np.rint(numbers))[~np.isnan(numbers)].any():
            return None
    if lists is None:
        return None
    coded = as_text(lists.flatten()).dictionary_encode()
    tag = coded.indices.fill_null(-1).to_numpy()
    row = np.repeat(np.arange(len(array)), lengths(lists))
    shape = (len(array), len(coded.dictionary))
    is_tag = tag >= 0
    return sparse.csr_matrix((np.ones(is_tag.sum()), (row[is_tag], tag[is_tag])), shape).sign()


def numbered(names: Sequence[str]) -> dict[str, list[str]]:
    """Group columns such as `f0` and `f1` by their common stem, in the order of their numbers."""
    groups: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        if match := re.fullmatch(r"(.*?)[\s_.\-\[]*(\d+)\]?", name):
            groups.setdefault(match[1], []).append((int(match[2]), name))
    return {stem: [name for _, name in sorted(group)] for stem, group in groups.items()}
