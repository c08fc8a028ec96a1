"""The item table, as a catalogue."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ..checks import MAX_MAGNITUDE
from ..policies.stock import Stock
from . import stock
from .faults import TOO_LARGE
from .features import read_feature
from .numbers import strays
from .read.header import is_index, normal
from .read.table import Table
from .totals import total_rows
from .vectors import as_tags, numbered, vector_length, vectors_in
from .vocabulary import Vocabulary
from .whole import WholeTable

MAX_ITEMS = 50_000_000
MAX_FEATURES = 100
MAX_COLUMNS = 5000
MIN_VECTOR_COLUMNS = 4
MAX_SEPARATE_COLUMNS = 30
MIN_IDENTIFIER_VALUES = 30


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

    lacking: str
    ids: Vocabulary
    labels: pa.Array  # The ids as the table has them.
    features: tuple[str, ...]
    columns: Mapping[str, np.ndarray]
    values: Mapping[str, np.ndarray | sparse.csr_matrix]
    notes: tuple[str, ...]
    described: tuple[str, ...] = ()  # The table's columns.
    stock: Stock | None = None
    has_untimed_stock: bool = False

    def __len__(self) -> int:
        return len(self.ids)


def read_items(source: Table, features: Sequence[str] | None, has_times: bool = False) -> Items:
    """Only for a log that `has_times` can the table say when its items were in stock."""
    header, action = source.header, source.id
    source.require([action])
    own = header.find(action)
    spans = [header.spelling(name) for name in stock.COLUMNS if name in header]
    others = [name for i, name in enumerate(header.names) if i != own and not is_index(name)]
    others = [name for name in others if not has_times or name not in spans]
    stems = {normal(k): v for k, v in numbered(others).items() if k not in header}
    asked = others if features is None else [n for f in features for n in stems.get(normal(f), [f])]
    names = list(dict.fromkeys(asked))
    groups = numbered([name for name in names if not source.is_label(name)])
    groups = {k or "vector": v for k, v in groups.items() if len(v) >= MIN_VECTOR_COLUMNS}
    _check_width(source.name, len(names), MAX_COLUMNS, "columns")
    _check_width(source.name, len(names) - sum(len(v) - 1 for v in groups.values()), MAX_FEATURES)
    table = WholeTable(source, list(dict.fromkeys([action, *names, *spans])), MAX_ITEMS)
    notes, lacking = sorted(table.notes), f"an item that is missing from {table.name}"
    totals, labels = total_rows(table, action, [name for name in names if name != action])
    if labels:
        shown = ", ".join(map(repr, labels[:3]))
        notes.append(f"In {table.name}, {shown} was taken for a total, and is not an item.")
        lacking += (
            f" (where {shown} was taken for a total; to keep it, list {action!r} in `categorical`)"
        )
        table.drop(totals)
    ids = Vocabulary(table.ids(action), table.is_label(action))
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
    _check_width(source.name, len(names), MAX_FEATURES)
    for name in (name for name in names if name not in values):
        column, is_label = table.column(name), table.is_label(name)
        if not is_label and (tags := as_tags(column)) is not None:
            values[name] = tags
            notes.append(
                f"Item column {name!r} was read as tags, of which it has {tags.shape[1]:,}."
            )
        elif not is_label and vector_length(column):
            values[name] = vectors_in(table, name)
            notes.append(
                f"Item column {name!r} was read as vectors of {values[name].shape[1]} numbers."
            )
            continue
        feature = read_feature(table, name)
        code, n_values = feature.code, len(pd.unique(feature.code))
        most = max(MIN_IDENTIFIER_VALUES, 0.8 * len(ids))
        if features is not None or n_values <= most:
            columns[name] = code if code.dtype.kind == "f" else code.astype(np.int32, copy=False)
            notes += feature.notes
            values |= {} if feature.numbers is None else {name: feature.numbers}
        elif name not in values:
            notes.append(
                f"Item column {name!r} was left out: with {n_values:,} values it names items "
                "rather than describing them. List it in `features` to use it."
            )
    names = [name for name in names if name in columns or name in values]
    used = [n for name in names for n in groups.get(name, [name])]
    source.use(
        dict.fromkeys(used, "feature")
        | {action: "item"}
        | dict.fromkeys(spans * has_times, "stock")
    )
    if not names:
        names, columns = [action], {action: np.arange(len(ids), dtype=np.int32)}
        notes.append("The items have no features, so MIPS has the weights of IPS.")
    if spans and has_times:
        notes.append(f"No policy shows an item outside its {' and '.join(map(repr, spans))}.")
    is_untimed = not has_times and not set(map(normal, spans)) <= set(map(normal, features or ()))
    in_stock = Stock.of(*stock.read_spans(source, table)) if spans and has_times else None
    described = (tuple(names), columns, values, tuple(notes), tuple(others), in_stock, is_untimed)
    return Items(lacking, ids, table.column(action), *described)


def _check_width(table: str, count: int, most: int, what: str = "features") -> None:
    if count > most:
        raise ValueError(
            f"{table} gives {count} {what}, and the limit is {most}. Choose some with `features`"
        )


def _as_one_vector(table: WholeTable, names: Sequence[str]) -> np.ndarray | None:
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
