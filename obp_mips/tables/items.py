"""The item table, as a catalogue."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from scipy import sparse

from .read.part import Part, is_index, normal
from .values import Vocabulary, as_text
from .vectors import as_tags, numbered, vector_length, vectors_in
from .whole import WholeTable

MAX_ITEMS = 50_000_000
MAX_FEATURES = 100
MAX_COLUMNS = 5000
MIN_VECTOR_COLUMNS = 4
MAX_SEPARATE_COLUMNS = 30
N_BINS = 10
MAX_STRAY_SHARE = 0.05  # A column of numbers with this few words in it is still numeric.
MAX_UNBINNED_INTEGERS = 30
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
    """

    name: str
    ids: Vocabulary
    features: tuple[str, ...]
    columns: Mapping[str, np.ndarray]
    values: Mapping[str, np.ndarray | sparse.csr_matrix]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.ids)


def read_items(
    parts: Sequence[Part], action: str, features: Sequence[str] | None, categorical: Sequence[str]
) -> Items:
    first, labels = parts[0], set(map(normal, categorical))
    for name in (action, *categorical):
        first.find(name)
    others = [n for i, n in enumerate(first.header) if i != first.find(action) and not is_index(n)]
    stems = {normal(k): v for k, v in numbered(others).items() if not first.has(k)}
    asked = others if features is None else [n for f in features for n in stems.get(normal(f), [f])]
    names = list(dict.fromkeys(asked))
    groups = numbered([name for name in names if normal(name) not in labels])
    groups = {k or "vector": v for k, v in groups.items() if len(v) >= MIN_VECTOR_COLUMNS}
    _check_width(first.name, len(names), MAX_COLUMNS, "columns")
    _check_width(first.name, len(names) - sum(len(v) - 1 for v in groups.values()), MAX_FEATURES)
    table = WholeTable(parts, list(dict.fromkeys([action, *names])), MAX_ITEMS)
    ids = Vocabulary(table.column(action))
    if len(ids) < table.n_rows:
        found = ids.find(table.column(action))
        table.refuse(found < 0, [action], "no item id")
        table.refuse(pd.Index(found).duplicated(), [action], "a duplicate of an earlier item id")

    notes, columns = sorted(table.notes), {}
    values: dict[str, Any] = {}
    for stem, group in groups.items():
        if (vectors := _as_one_vector(table, group)) is not None:
            names = [stem if n == group[0] else n for n in names if n not in group[1:]]
            values[stem] = vectors
            notes.append(f"Item columns {group[0]!r} to {group[-1]!r} were read as one vector.")
    _check_width(first.name, len(names), MAX_FEATURES)
    for name in (name for name in names if name not in values):
        column, is_label = table.column(name), normal(name) in labels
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
        code, note = _encode(table, name, is_label)
        n_values = len(pd.unique(code))
        if features is not None or note or n_values <= max(MIN_IDENTIFIER_VALUES, 0.8 * len(ids)):
            columns[name] = code if code.dtype.kind == "f" else code.astype(np.int32)
            notes += [note] if note else []
            values |= {name: table.numbers_and_words(name)[0]} if "binned" in note else {}
        elif name not in values:
            notes.append(
                f"Item column {name!r} was left out: with {n_values:,} values it names items "
                "rather than describing them. List it in `features` to use it."
            )
    names = [name for name in names if name in columns or name in values]
    if not names:
        names, columns = [action], {action: np.arange(len(ids), dtype=np.int32)}
        notes.append("The items have no features, so MIPS has the weights of IPS.")
    return Items(table.name, ids, tuple(names), columns, values, tuple(notes))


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
        if is_whole or words.null_count < len(words):
            return None
        vectors = vectors if j else np.empty((table.n_rows, len(names)), np.float32)
        vectors[:, j] = numbers
    return vectors


def _encode(table: WholeTable, name: str, is_categorical: bool) -> tuple[np.ndarray, str]:
    """Numbers, or codes with one for a missing value; and a note if the feature was binned."""
    numbers, words = table.numbers_and_words(name)
    missing, n_words = np.isnan(numbers), len(words) - words.null_count
    if n_words > (0 if is_categorical else MAX_STRAY_SHARE * (~missing).sum()):
        missing &= words.is_null().to_numpy(zero_copy_only=False)
        text = pc.if_else(missing, "", as_text(table.column(name)))
        coded = text.dictionary_encode()
        return pc.rank(coded.dictionary).to_numpy()[coded.indices.to_numpy()], ""
    note = ""
    if n_words:
        stray = words.drop_null()[0].as_py()
        note = f"In feature {name!r}, {n_words:,} cells that are not numbers, such as {stray!r}, "
        note += "count as missing. "
    code, distinct = pd.factorize(numbers, use_na_sentinel=False)
    is_whole = (distinct == np.rint(distinct))[~np.isnan(distinct)].all()
    is_label = is_categorical or (is_whole and normal(name).split("_")[-1] == "id")
    if not is_label and len(distinct) > (MAX_UNBINNED_INTEGERS if is_whole else N_BINS):
        edges = np.nanquantile(numbers, np.arange(1, N_BINS) / N_BINS, method="lower")
        code, bins = pd.factorize(np.where(missing, -1, np.searchsorted(edges, numbers)))
        note += (
            f"Numeric feature {name!r} was binned into {(bins >= 0).sum()} quantile bins. "
            "If its numbers are labels, list it in `categorical`."
        )
    elif not is_label and not missing.any():
        code = np.searchsorted(np.sort(distinct), numbers) if is_whole else numbers
    return code, note.strip()
