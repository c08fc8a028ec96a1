"""Cells that hold several numbers: a list, or its text as JSON or NumPy writes it."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .values import as_numbers, as_text, is_text


def as_lists(array: pa.Array) -> pa.Array | None:
    """The column as lists, or None if it holds none. Text must be in brackets in every cell."""
    kind = array.type
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return array
    if not is_text(array):
        return None
    text = as_text(array)
    if not pc.all(pc.match_substring_regex(text, r"(?s)^[\[({].*[\])}]$")).as_py():
        return None
    return pc.split_pattern_regex(pc.utf8_trim(text, "[](){} \n"), r"\s*,\s*|\s+")


def vector_length(array: pa.Array) -> int:
    """The commonest length of the column's vectors, or 0 if it does not hold vectors."""
    lists = as_lists(array[:1000])
    if lists is None or not len(cells := lists.flatten().drop_null()):
        return 0
    if np.isnan(as_numbers(cells, ".")).mean() > 0.5:
        return 0
    return int(np.bincount(pc.list_value_length(lists).drop_null().to_numpy()).argmax())


def as_vectors(array: pa.Array, length: int) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, length)` numbers, NaN where missing; and which cells hold something else."""
    vectors, lists = np.full((len(array), length), np.nan), as_lists(array)
    if lists is None:
        return vectors, as_text(array).is_valid().to_numpy(zero_copy_only=False)
    lengths = pc.list_value_length(lists).fill_null(-1).to_numpy()
    fits = lengths == length
    vectors[fits] = as_numbers(lists.filter(fits).flatten(), ".").reshape(-1, length)
    return vectors, (~fits & (lengths >= 0)) | np.isinf(vectors).any(axis=1)
