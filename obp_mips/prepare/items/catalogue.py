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
    """The catalogue: its ids, features and stock. A feature may be in both `columns` and `values`.

    Attributes
    ----------
    columns
        The features on which items match, as numbers or codes.
    values
        The features that are more than a category: a number, a vector or tags for each item.
    lacking
        What completes "3 rows have ...", for rows whose item is not in the catalogue.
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
        """Return the number of each row's item, or -1 if the catalogue lacks it."""
        table.check_ids([column])
        return table.map(column, self.ids.find)


def read_items(
    table: Table,
    features: Sequence[str] | None,
    has_times: bool = False,
    stock_columns: Sequence[str] = STOCK_COLUMNS,
) -> Items:
    """Read the item table, with the `features` that were asked for or else all of its columns.

    The `stock_columns` hold when each item came and went, and are used if the log `has_times`.
    """
    header, action = table.header, table.id
    table.check_size(MAX_ITEMS)
    table.check_ids([action])
    stock_names = [header.spelling(name) for name in stock_columns if name in header]
    others = [n for i, n in enumerate(header.names) if i != header.find(action) and not is_index(n)]
    if has_times:
        others = [name for name in others if name not in stock_names]
    names, groups = _feature_columns(table, others, features)
    table.require([*names, *stock_names])
    table, lacking = _without_totals(table, [name for name in names if name != action])
    ids = _unique_ids(table)

    names, values = _read_vectors(table, names, groups)
    _check_width(table.name, len(names), MAX_FEATURES)
    columns: dict[str, np.ndarray] = {}
    for name in [name for name in names if name not in values]:
        _add_feature(table, name, columns, values, is_asked=features is not None)
    names = [name for name in names if name in columns or name in values]
    table.use({n: "feature" for name in names for n in groups.get(name, [name])} | {action: "item"})
    if not names:
        names = [action]
        columns = {action: np.arange(len(ids), dtype=np.int32)}
        table.ledger.notes.append("The items have no features, so MIPS has the weights of IPS.")

    is_stock_a_feature = set(map(normal, stock_names)) <= set(map(normal, features or ()))
    return Items(
        table=table,
        lacking=lacking,
        ids=ids,
        labels=table.column(action),
        features=tuple(names),
        columns=columns,
        values=values,
        described=tuple(others),
        stock=_read_stock(table, stock_columns) if stock_names and has_times else None,
        has_untimed_stock=not (has_times or is_stock_a_feature),
    )


def _feature_columns(
    table: Table, available: list[str], features: Sequence[str] | None
) -> tuple[list[str], dict[str, list[str]]]:
    """Return the columns to read as features, and the numbered groups that may each be a vector.

    One of the `features` may be the stem of numbered columns, and then stands for them all.
    """
    asked = available
    if features is not None:
        by_stem = {normal(k): v for k, v in numbered(available).items() if k not in table.header}
        asked = [name for feature in features for name in by_stem.get(normal(feature), [feature])]
    names = list(dict.fromkeys(asked))
    groups = numbered([name for name in names if not table.is_label(name)])
    groups = {k or "vector": v for k, v in groups.items() if len(v) >= MIN_VECTOR_COLUMNS}
    _check_width(table.name, len(names), MAX_COLUMNS, "columns")
    _check_width(table.name, len(names) - sum(len(v) - 1 for v in groups.values()), MAX_FEATURES)
    return names, groups


def _unique_ids(table: Table) -> Vocabulary:
    action = table.id
    ids = Vocabulary(table.column(action), table.is_label(action))
    if len(ids) < table.n_rows:
        item = ids.find(table.column(action))
        table.refuse(item < 0, [action], "no item id")
        table.refuse(pd.Index(item).duplicated(), [action], "a duplicate of an earlier item id")
    return ids


def _read_vectors(
    table: Table, names: list[str], groups: Mapping[str, list[str]]
) -> tuple[list[str], dict[str, Any]]:
    """Return the `names` with each group that is a vector under its stem, and those vectors."""
    by_stem = {}
    for stem, group in groups.items():
        vectors = _as_one_vector(table, group)
        if vectors is not None:
            later = set(group[1:])
            names = [stem if name == group[0] else name for name in names if name not in later]
            by_stem[stem] = vectors
            note = f"Item columns {group[0]!r} to {group[-1]!r} were read as one vector."
            table.ledger.notes.append(note)
    return names, by_stem


def _without_totals(table: Table, others: Sequence[str]) -> tuple[Table, str]:
    """Return the table without its rows of totals, and the text for `Items.lacking`."""
    is_total, labels = total_rows(table, table.id, others)
    lacking = f"an item that is missing from {table.name}"
    totals = table.outcome("sum up the others", is_total, [table.id])
    table.account(np.count_nonzero(~is_total), [totals])
    if labels:
        shown = ", ".join(map(repr, labels[:3]))
        note = f"In {table.name}, {shown} was taken for a total, and is not an item."
        table.ledger.notes.append(note)
        remedy = f"to keep it, list {table.id!r} in `categorical`"
        lacking += f" (where {shown} was taken for a total; {remedy})"
    return table.filter(~is_total), lacking


def _add_feature(
    table: Table, name: str, columns: dict[str, np.ndarray], values: dict[str, Any], is_asked: bool
) -> None:
    """Read one column into `columns`, `values` or both, unless it only names the items."""
    column = table.column(name)
    notes = table.ledger.notes
    if not table.is_label(name) and (tags := as_tags(column)) is not None:
        values[name] = tags
        notes.append(f"Item column {name!r} was read as tags, of which it has {tags.shape[1]:,}.")
    elif not table.is_label(name) and (length := vector_length(column)):
        values[name] = vectors_in(table, name, length)
        notes.append(f"Item column {name!r} was read as vectors of {length} numbers.")
        return
    feature = read_feature(table, name)
    code = feature.code
    n_values = len(pd.unique(code))
    if is_asked or n_values <= max(MIN_IDENTIFIER_VALUES, 0.8 * table.n_rows):
        columns[name] = code if code.dtype.kind == "f" else code.astype(np.int32, copy=False)
        if feature.note:
            notes.append(feature.note)
        if feature.numbers is not None:
            values[name] = feature.numbers
    elif name not in values:
        notes.append(
            f"Item column {name!r} was left out: with {n_values:,} values it names items rather "
            "than describing them. List it in `features` to use it."
        )


def _read_stock(table: Table, columns: Sequence[str]) -> Stock:
    """Read when each item becomes available and stops being so. An empty cell sets no limit."""
    first, end = np.full(table.n_rows, NO_TIME), np.full(table.n_rows, END_OF_TIME)
    for name, times in zip(columns, (first, end), strict=True):
        if name in table.header:
            text = as_text(table.column(name))
            is_unlimited = pc.or_(is_missing(text), pc.match_substring_regex(text, _NO_LIMIT))
            is_given = mask(pc.invert(is_unlimited))
            dated = table.filter(is_given)
            if dated.n_rows:
                times[is_given] = Clock.of(dated, table.header.spelling(name)).checked(dated)
    names = [table.header.spelling(name) for name in columns if name in table.header]
    table.refuse(end < first, names, "an item that is available until before it is available")
    table.use(dict.fromkeys(names, "stock"))
    limits = " and ".join(map(repr, names))
    table.ledger.notes.append(f"No policy shows an item outside its {limits}.")
    return Stock.of(first, end)


def _check_width(table: str, count: int, most: int, what: str = "features") -> None:
    if count > most:
        raise ValueError(
            f"{table} gives {count} {what}, and the limit is {most}. Choose some with `features`"
        )


def _as_one_vector(table: Table, names: Sequence[str]) -> np.ndarray | None:
    """Return numbered columns as a vector for each item, or None if they are separate features.

    They are a vector if they hold fractions, or are too many to be anything else.
    """
    vectors = np.empty((table.n_rows, 0), np.float32)
    for j, name in enumerate(names):
        numbers, words = table.numbers_and_words(name)
        is_separate = len(names) <= MAX_SEPARATE_COLUMNS and not (numbers % 1 > 0).any()
        if is_separate or len(strays(words)):
            return None
        if j == 0:  # The memory is taken only once the first column has passed.
            vectors = np.empty((table.n_rows, len(names)), np.float32)
        table.refuse(np.abs(numbers) > MAX_MAGNITUDE, [name], TOO_LARGE)
        vectors[:, j] = numbers
    return vectors
