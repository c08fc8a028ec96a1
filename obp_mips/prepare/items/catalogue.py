"""The item table, as a catalogue."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ...log.times import END_OF_TIME, NO_TIME
from ...policies.eligible import Stock
from ...read.header import is_index, normal
from ...read.labels import as_text, mask
from ...read.numbers import is_missing, strays
from ...read.table import Table
from ...read.times import Clock
from ...read.vectors import as_tags, numbered, vector_length, vectors_in
from ...read.vocabulary import Vocabulary
from ...validation import MAX_MAGNITUDE
from .features import read_feature
from .totals import total_rows

MAX_ITEMS = 50_000_000
MAX_FEATURES = 100
MAX_COLUMNS = 5000
MIN_VECTOR_COLUMNS = 4
MAX_SEPARATE_COLUMNS = 30
MIN_IDENTIFIER_VALUES = 30
TOO_LARGE = f"a number beyond the limit of {MAX_MAGNITUDE:g}"
STOCK_COLUMNS = ("available_from", "available_until")
#: How databases write that there is no limit: as a date, or as the years 1 and 9999 in seconds.
_NO_LIMIT = (
    r"^([3-9]\d|2[2-9]|0\d|1[0-8])\d\d[-/]|^1900-01-01|^1970-01-01|^99991231$|^-?infinity$"
    r"|^(2534\d{8}|-621\d{8})(\d{3})*$"
)


@dataclass(frozen=True)
class Items:
    """The features by name. One may be in both `columns` and `values`.

    Attributes
    ----------
    columns
        Those on which items match: numbers, or codes.
    values
        Those that are more than a category: a number, a vector or a row of tags for each item.
    lacking
        Completes "3 rows have ...", of those whose item is not here.
    """

    table: Table
    lacking: str
    ids: Vocabulary
    labels: pa.Array  # The ids as the table has them.
    features: tuple[str, ...]
    columns: Mapping[str, np.ndarray]
    values: Mapping[str, np.ndarray | sparse.csr_matrix]
    described: tuple[str, ...] = ()  # The table's columns.
    stock: Stock | None = None
    has_untimed_stock: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, table: Table, column: str) -> np.ndarray:
        """The number of each row's item, or -1."""
        table.check_ids([column])
        return table.map(column, self.ids.find)


def read_items(
    table: Table,
    features: Sequence[str] | None,
    has_times: bool = False,
    stock_columns: Sequence[str] = STOCK_COLUMNS,
) -> Items:
    """The `stock_columns` hold when each item came and went, and count if the log `has_times`."""
    header, action, notes = table.header, table.id, table.ledger.notes
    table.check_size(MAX_ITEMS)
    table.check_ids([action])
    spans = [header.spelling(name) for name in stock_columns if name in header]
    others = [n for i, n in enumerate(header.names) if i != header.find(action) and not is_index(n)]
    others = [name for name in others if not has_times or name not in spans]
    stems = {normal(k): v for k, v in numbered(others).items() if k not in header}
    asked = others if features is None else [n for f in features for n in stems.get(normal(f), [f])]
    names = list(dict.fromkeys(asked))
    groups = numbered([name for name in names if not table.is_label(name)])
    groups = {k or "vector": v for k, v in groups.items() if len(v) >= MIN_VECTOR_COLUMNS}
    _check_width(table.name, len(names), MAX_COLUMNS, "columns")
    _check_width(table.name, len(names) - sum(len(v) - 1 for v in groups.values()), MAX_FEATURES)
    table.require([*names, *spans])

    table, lacking = _without_totals(table, [name for name in names if name != action])
    ids = Vocabulary(table.column(action), table.is_label(action))
    if len(ids) < table.n_rows:
        found = ids.find(table.column(action))
        table.refuse(found < 0, [action], "no item id")
        table.refuse(pd.Index(found).duplicated(), [action], "a duplicate of an earlier item id")

    columns: dict[str, np.ndarray] = {}
    values: dict[str, Any] = {}
    for stem, group in groups.items():
        if (vectors := _as_one_vector(table, group)) is not None:
            later = set(group[1:])
            names = [stem if n == group[0] else n for n in names if n not in later]
            values[stem] = vectors
            notes.append(f"Item columns {group[0]!r} to {group[-1]!r} were read as one vector.")
    _check_width(table.name, len(names), MAX_FEATURES)
    for name in [name for name in names if name not in values]:
        _add_feature(table, name, columns, values, is_asked=features is not None)
    names = [name for name in names if name in columns or name in values]
    table.use({n: "feature" for name in names for n in groups.get(name, [name])} | {action: "item"})
    if not names:
        names, columns = [action], {action: np.arange(len(ids), dtype=np.int32)}
        notes.append("The items have no features, so MIPS has the weights of IPS.")

    stock = _read_stock(table, stock_columns) if spans and has_times else None
    is_untimed = not has_times and not set(map(normal, spans)) <= set(map(normal, features or ()))
    described = (tuple(names), columns, values, tuple(others), stock, is_untimed)
    return Items(table, lacking, ids, table.column(action), *described)


def _without_totals(table: Table, others: Sequence[str]) -> tuple[Table, str]:
    """And the words for an item that the table lacks."""
    is_total, labels = total_rows(table, table.id, others)
    lacking, shown = f"an item that is missing from {table.name}", ", ".join(map(repr, labels[:3]))
    totals = table.outcome("sum up the others", is_total, [table.id])
    table.account(np.count_nonzero(~is_total), [totals])
    if labels:
        note = f"In {table.name}, {shown} was taken for a total, and is not an item."
        table.ledger.notes.append(note)
        remedy = f"to keep it, list {table.id!r} in `categorical`"
        lacking += f" (where {shown} was taken for a total; {remedy})"
    return table.filter(~is_total), lacking


def _add_feature(
    table: Table, name: str, columns: dict[str, np.ndarray], values: dict[str, Any], is_asked: bool
) -> None:
    column, notes = table.column(name), table.ledger.notes
    if not table.is_label(name) and (tags := as_tags(column)) is not None:
        values[name] = tags
        notes.append(f"Item column {name!r} was read as tags, of which it has {tags.shape[1]:,}.")
    elif not table.is_label(name) and (length := vector_length(column)):
        values[name] = vectors_in(table, name, length)
        notes.append(f"Item column {name!r} was read as vectors of {length} numbers.")
        return
    feature = read_feature(table, name)
    code, n_values = feature.code, len(pd.unique(feature.code))
    if is_asked or n_values <= max(MIN_IDENTIFIER_VALUES, 0.8 * table.n_rows):
        columns[name] = code if code.dtype.kind == "f" else code.astype(np.int32, copy=False)
        notes += feature.notes
        if feature.numbers is not None:
            values[name] = feature.numbers
    elif name not in values:
        notes.append(
            f"Item column {name!r} was left out: with {n_values:,} values it names items rather "
            "than describing them. List it in `features` to use it."
        )


def _read_stock(table: Table, columns: Sequence[str]) -> Stock:
    """An empty cell sets no limit."""
    first, end = np.full(table.n_rows, NO_TIME), np.full(table.n_rows, END_OF_TIME)
    for name, times in zip(columns, (first, end), strict=True):
        if name in table.header:
            text = as_text(table.column(name))
            is_given = mask(
                pc.invert(pc.or_(is_missing(text), pc.match_substring_regex(text, _NO_LIMIT)))
            )
            if (dated := table.filter(is_given)).n_rows:
                times[is_given] = Clock.of(dated, table.header.spelling(name)).checked(dated)
    names = [table.header.spelling(name) for name in columns if name in table.header]
    table.refuse(end < first, names, "an item that is available until before it is available")
    table.use(dict.fromkeys(names, "stock"))
    table.ledger.notes.append(
        f"No policy shows an item outside its {' and '.join(map(repr, names))}."
    )
    return Stock.of(first, end)


def _check_width(table: str, count: int, most: int, what: str = "features") -> None:
    if count > most:
        raise ValueError(
            f"{table} gives {count} {what}, and the limit is {most}. Choose some with `features`"
        )


def _as_one_vector(table: Table, names: Sequence[str]) -> np.ndarray | None:
    """Numbered columns are a vector if they hold fractions, or are too many to be anything else."""
    vectors = np.empty((table.n_rows, 0), np.float32)
    for j, name in enumerate(names):
        numbers, words = table.numbers_and_words(name)
        is_whole = len(names) <= MAX_SEPARATE_COLUMNS and not (numbers % 1 > 0).any()
        if is_whole or len(strays(words)):
            return None
        vectors = vectors if j else np.empty((table.n_rows, len(names)), np.float32)
        table.refuse(np.abs(numbers) > MAX_MAGNITUDE, [name], TOO_LARGE)
        vectors[:, j] = numbers
    return vectors
