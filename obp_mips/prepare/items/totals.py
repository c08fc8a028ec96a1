"""The rows of an item table that sum up the others, as a spreadsheet or a query adds them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...read.labels import as_text, is_text, mask
from ...read.table import Table

_WORDS = (
    r"(grand|sub|zwischen|gesamt)?[ _-]?(tota(l|ls|le|al|ux)|sum|summe|somme|suma)|gesamt\w*"
    r"|overall|average|mean|count|итого|всего|合計|合计|総計|总计|합계"
)
_LABEL = rf"^\W*({_WORDS})(\W+(general|général|result))?\W*$"
MAX_JUDGED_ROWS = 1000


def total_rows(table: Table, action: str, others: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Which rows, and what each calls itself: in place of its id or, with none, in another cell."""
    ids = table.column(action)
    found = _by_id(table, action, others)
    names = as_text(ids.filter(pa.array(found))).to_pylist()
    if ids.null_count or (is_text(ids) and not pc.min(pc.binary_length(ids)).as_py()):
        rows = np.flatnonzero(mask(as_text(ids).is_null()))
        for cells in (as_text(table.column(name).take(rows)) for name in others):
            is_total = mask(pc.match_substring_regex(cells, _LABEL, ignore_case=True))
            found[rows[is_total]] = True
            names += cells.filter(pa.array(is_total)).to_pylist()
    return found, names


def _by_id(table: Table, action: str, others: Sequence[str]) -> np.ndarray:
    """Among numbered items, the word is enough. Among named ones, "Total" may be an item."""
    found, ids = np.zeros(table.n_rows, bool), table.column(action)
    if table.is_label(action) or not is_text(ids) or pc.all(pc.ascii_is_decimal(ids)).as_py():
        return found
    text = as_text(ids)

    def matches(pattern: str, rows: np.ndarray | None = None) -> np.ndarray:
        cells = text if rows is None else text.take(rows)
        return mask(pc.match_substring_regex(cells, pattern, ignore_case=True))

    is_word = ~matches(r"^-?[\d.]+$") & mask(text.is_valid())
    has_word = rf"(^|[^\pL\d])({_WORDS})([^\pL\d]|$)"
    if is_word.sum() < table.n_rows / 2 and matches(has_word, np.flatnonzero(is_word)).all():
        return is_word
    suspects = matches(_LABEL)
    suspects[-1] |= is_word[-1] and is_word.sum() == 1 < table.n_rows - 1
    rows = np.flatnonzero(suspects)[:MAX_JUDGED_ROWS]
    if len(rows) and len(rows) < table.n_rows / 2:
        signs = np.array([_signs(table, name, rows) for name in others]).reshape(-1, len(rows))
        # Without the word, every cell must be a total's. With it, none may be an item's.
        is_bare = (signs >= 0).all(axis=0) & matches(has_word, rows)
        is_last = rows == table.n_rows - 1
        is_sum = (signs > 0).all(axis=0) & bool(others)
        found[rows] = is_sum | (is_bare & (is_last | (signs > 0).any(axis=0)))
    return found


def _signs(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    """For each row: 1 if its cell is empty or the sum of the others, -1 if it is a word that
    another row has, and otherwise 0."""
    numbers, words = table.numbers_and_words(name)
    rest = np.nansum(np.delete(numbers, rows))
    others = pa.array(np.delete(np.arange(len(words)), rows))
    is_shared = mask(pc.is_in(words.take(rows), words.take(others), skip_nulls=True))
    is_empty = np.isnan(numbers[rows]) & mask(words.take(rows).is_null())
    return 1 * (is_empty | np.isclose(numbers[rows], rest, 1e-3)) - is_shared
