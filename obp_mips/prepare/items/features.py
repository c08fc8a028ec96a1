"""A column of the item table, as the codes or numbers on which items match."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...read.header import is_id
from ...read.labels import as_id, as_text
from ...read.numbers import EXACT_INTEGERS, strays
from ...read.table import Table

N_BINS = 10
MAX_STRAY_SHARE = 0.05  # A column of numbers with this few words in it is still numeric.
MAX_UNBINNED_INTEGERS = 30


@dataclass(frozen=True)
class Feature:
    """Each item's `code`. If the codes are quantile bins, `numbers` has the values behind them."""

    code: np.ndarray
    numbers: np.ndarray | None = None
    note: str = ""


def read_feature(table: Table, name: str) -> Feature:
    """Read a column as labels, as a few numbers, or as quantile bins of many numbers."""
    if table.is_label(name):
        table.check_ids([name])
        return Feature(_codes(as_text(table.column(name))))
    numbers, words = table.numbers_and_words(name)
    is_number = ~np.isnan(numbers)
    stray = strays(words)
    distinct = pc.unique(pa.array(numbers, from_pandas=True)).drop_null().to_numpy()
    is_integer = (distinct == np.rint(distinct)).all()
    if is_integer and is_id(name):
        table.check_ids([name])
        return Feature(_codes(as_id(table.column(name))))
    if len(stray) > MAX_STRAY_SHARE * is_number.sum() or not len(distinct):
        return Feature(_codes(as_text(table.column(name))))
    notes = []
    if len(stray):
        notes.append(
            f"In feature {name!r}, {len(stray):,} cells that are not numbers, such as "
            f"{stray[0].as_py()!r:.80}, count as labels."
        )
    is_long = np.abs(distinct).max() >= EXACT_INTEGERS
    if len(distinct) > (MAX_UNBINNED_INTEGERS if is_integer else N_BINS):
        edges = np.nanquantile(numbers, np.arange(1, N_BINS) / N_BINS, method="lower")
        bins = np.searchsorted(edges, numbers)
        notes.append(
            f"Numeric feature {name!r} was binned into {len(pd.unique(bins[is_number]))} quantile "
            "bins. If its numbers are labels, list it in --categorical."
        )
        return Feature(_bins_or_words(bins, is_number, words), numbers, " ".join(notes))

    if spellings := _spellings_of_one_number(table, name, numbers, is_long):
        if is_long:
            return Feature(_codes(as_id(table.column(name))))
        notes.append(
            f"In feature {name!r}, {spellings[0]!r} and {spellings[1]!r} were read as one number. "
            "If they are labels, list it in --categorical."
        )
    if not is_number.all():
        code = _bins_or_words(np.searchsorted(np.sort(distinct), numbers), is_number, words)
    elif is_integer and np.abs(distinct).max() < 2**31:
        code = numbers.astype(np.int32)
    else:
        code = numbers
    return Feature(code, note=" ".join(notes))


def _bins_or_words(bins: np.ndarray, is_number: np.ndarray, words: pa.Array) -> np.ndarray:
    """Return one code for each bin, and one for each word among the other cells."""
    return pd.factorize(np.where(is_number, bins, -_codes(words)))[0]


def _codes(text: pa.Array) -> np.ndarray:
    """Number the labels from 1, in their sorted order. An empty cell is a label too."""
    coded = text.fill_null("").dictionary_encode()
    return pc.rank(coded.dictionary).to_numpy().astype(np.int64)[coded.indices.to_numpy()]


def _spellings_of_one_number(
    table: Table, name: str, numbers: np.ndarray, is_long: bool
) -> list[str]:
    """Return cells that differ but are read as one number, or an empty list if none do."""
    column = table.column(name)
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and not is_long):
        return []
    text = as_id(column)
    numeric = np.flatnonzero(~np.isnan(numbers))
    rows = numeric[np.unique(_codes(text)[numeric], return_index=True)[1]]  # One for each spelling.
    twins = rows[pd.Index(numbers[rows]).duplicated(keep=False)]
    return text.take(twins[numbers[twins] == numbers[twins[:1]]]).to_pylist()
