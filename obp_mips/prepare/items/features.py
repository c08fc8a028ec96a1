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
    """`numbers` are those behind `code`, if it is their bins."""

    code: np.ndarray
    numbers: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def read_feature(table: Table, name: str) -> Feature:
    if table.is_label(name):
        table.check_ids([name])
        return Feature(_codes(as_text(table.column(name))))
    numbers, words = table.numbers_and_words(name)
    is_number, stray = ~np.isnan(numbers), strays(words)
    distinct = pc.unique(pa.array(numbers, from_pandas=True)).drop_null().to_numpy()
    is_whole = (distinct == np.rint(distinct)).all()
    if is_whole and is_id(name):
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
    is_few = len(distinct) <= (MAX_UNBINNED_INTEGERS if is_whole else N_BINS)
    if is_few and (twins := _spelled_apart(table, name, numbers, is_long)):
        if is_long:
            return Feature(_codes(as_id(table.column(name))))
        notes.append(
            f"In feature {name!r}, {twins[0]!r} and {twins[1]!r} were read as one number. If they "
            "are labels, list it in --categorical."
        )
    if is_few and is_number.all():
        is_small = is_whole and np.abs(distinct).max() < 2**31
        code = numbers.astype(np.int32) if is_small else numbers
        return Feature(code, None, tuple(notes))
    edges = np.sort(distinct)
    if not is_few:
        edges = np.nanquantile(numbers, np.arange(1, N_BINS) / N_BINS, method="lower")
    bins = np.searchsorted(edges, numbers)
    if not is_few:
        notes.append(
            f"Numeric feature {name!r} was binned into {len(pd.unique(bins[is_number]))} quantile "
            "bins. If its numbers are labels, list it in --categorical."
        )
    code = pd.factorize(np.where(is_number, bins, -_codes(words)))[0]
    return Feature(code, None if is_few else numbers, (" ".join(notes),) * bool(notes))


def _codes(text: pa.Array) -> np.ndarray:
    """From 1, in the order of the labels. An empty cell is a label too."""
    coded = text.fill_null("").dictionary_encode()
    return pc.rank(coded.dictionary).to_numpy().astype(np.int64)[coded.indices.to_numpy()]


def _spelled_apart(table: Table, name: str, numbers: np.ndarray, is_long: bool) -> list[str]:
    """Two cells that differ, but are one number; or none."""
    column = table.column(name)
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and not is_long):
        return []
    text, known = as_id(column), np.flatnonzero(~np.isnan(numbers))
    rows = known[np.unique(_codes(text)[known], return_index=True)[1]]
    twins = rows[pd.Index(numbers[rows]).duplicated(keep=False)]
    return text.take(twins[numbers[twins] == numbers[twins[:1]]]).to_pylist()
