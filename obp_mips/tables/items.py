"""The item table, as a catalogue."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from .read.part import Part, is_index, normal
from .values import Vocabulary, as_text
from .whole import WholeTable

MAX_ITEMS = 50_000_000
MAX_FEATURES = 100
N_BINS = 10
MAX_STRAY_SHARE = 0.05  # A column of numbers with this few words in it is still numeric.
MAX_UNBINNED_INTEGERS = 30
MIN_IDENTIFIER_VALUES = 30


@dataclass(frozen=True)
class Items:
    name: str
    ids: Vocabulary
    columns: pd.DataFrame  # The features, as numbers or as codes.
    features: tuple[str, ...]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.ids)


def read_items(
    parts: Sequence[Part], action: str, features: Sequence[str] | None, categorical: Sequence[str]
) -> Items:
    first = parts[0]
    for name in (action, *categorical):
        first.find(name)
    others = [n for i, n in enumerate(first.header) if i != first.find(action) and not is_index(n)]
    names = list(dict.fromkeys(others if features is None else features))
    if len(names) > MAX_FEATURES:
        raise ValueError(
            f"{first.name} gives {len(names)} features, and the limit is {MAX_FEATURES}. "
            "Choose some with `features`"
        )
    table = WholeTable(parts, list(dict.fromkeys([action, *names])), MAX_ITEMS)
    ids = Vocabulary(table.column(action))
    if len(ids) < table.n_rows:
        found = ids.find(table.column(action))
        table.refuse(found < 0, [action], "no item id")
        table.refuse(pd.Index(found).duplicated(), [action], "a duplicate of an earlier item id")

    notes, codes = sorted(table.notes), {}
    for name in names:
        code, note = _encode(table, name, normal(name) in map(normal, categorical))
        n_values = len(pd.unique(code))
        if features is None and not note and n_values > max(MIN_IDENTIFIER_VALUES, 0.8 * len(ids)):
            notes.append(
                f"Item column {name!r} was left out: with {n_values:,} values it names items "
                "rather than describing them. List it in `features` to use it."
            )
        else:
            codes[name] = code if code.dtype.kind == "f" else code.astype(np.int32)
            notes += [note] if note else []
    if not codes:
        codes[action] = np.arange(len(ids))
        notes.append("The items have no features, so MIPS has the weights of IPS.")
    return Items(table.name, ids, pd.DataFrame(codes, copy=False), tuple(codes), tuple(notes))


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
