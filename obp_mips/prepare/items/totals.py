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
    """Return a mask of the rows that are totals, and their labels.

    Such a label stands in place of the id or, if the id is empty, in one of the `others`.
    """
    ids = table.column(action)
    is_total = _totals_by_id(table, action, others)
    labels = as_text(ids.filter(pa.array(is_total))).to_pylist()
    if ids.null_count or (is_text(ids) and not pc.min(pc.binary_length(ids)).as_py()):
        rows = np.flatnonzero(mask(as_text(ids).is_null()))
        for name in others:
            cells = as_text(table.column(name).take(rows))
            is_label = mask(pc.match_substring_regex(cells, _LABEL, ignore_case=True))
            is_total[rows[is_label]] = True
            labels += cells.filter(pa.array(is_label)).to_pylist()
    return is_total, labels


def _totals_by_id(table: Table, action: str, others: Sequence[str]) -> np.ndarray:
    """Return a mask of the rows that have a total's label in place of their id.

    Among numbered items, the word is enough. Among named ones, "Total" may be an item.
    """
    is_total = np.zeros(table.n_rows, bool)
    ids = table.column(action)
    if table.is_label(action) or not is_text(ids) or pc.all(pc.ascii_is_decimal(ids)).as_py():
        return is_total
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
        is_total[rows] = is_sum | (is_bare & (is_last | (signs > 0).any(axis=0)))
    return is_total


def _signs(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    """Return 1 for each row whose cell looks like a total's, -1 if like an item's, and else 0.

    A total's cell is empty or the sum of the others. An item's is a word that another row has too.
    """
    numbers, words = table.numbers_and_words(name)
    rest = np.nansum(np.delete(numbers, rows))
    others = pa.array(np.delete(np.arange(len(words)), rows))
    is_shared = mask(pc.is_in(words.take(rows), words.take(others), skip_nulls=True))
    is_empty = np.isnan(numbers[rows]) & mask(words.take(rows).is_null())
    return (is_empty | np.isclose(numbers[rows], rest, rtol=1e-3)).astype(int) - is_shared
