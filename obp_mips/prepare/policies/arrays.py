"""A model's NumPy arrays, as the tables that `Factors` and `Ranked` read.

Each array is told by its shape and type, since libraries differ in their order. An id that is not
given is the number of its row.
"""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...policies.recommenders import Factors, Ranked
from ...validation import printable

ID, BIAS, ITEMS = "id", "bias", "items"


def with_tables(rule: Ranked | Factors, name: str) -> Ranked | Factors:
    """Return the rule with any arrays in it turned into tables."""
    if isinstance(rule, Ranked):
        return replace(rule, table=_lists(rule.table, name)) if is_arrays(rule.table) else rule
    sides = {side: getattr(rule, side) for side in ("users", "items")}
    return replace(rule, **{k: _factors(v, k, name) for k, v in sides.items() if is_arrays(v)})


def is_arrays(source: Any) -> bool:
    if isinstance(source, tuple | list):
        has_policies = any(isinstance(entry, Ranked | Factors | pd.DataFrame) for entry in source)
        return any(map(_is_array, source)) and not has_policies
    if isinstance(source, pd.DataFrame):  # As `pd.DataFrame(vectors, index=ids)` makes it.
        return source.index.name is None and source.columns.equals(pd.RangeIndex(source.shape[1]))
    return _is_array(source) or isinstance(source, np.lib.npyio.NpzFile)


def _is_array(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike)
    is_file = is_path and os.fspath(source).lower().endswith((".npy", ".npz"))
    return is_file or isinstance(source, np.ndarray) or hasattr(source, "detach")


def _arrays(source: Any, other_side: str | None = None) -> Iterator[np.ndarray]:
    """Yield the arrays in a source, but for those of an archive with `other_side` in their name."""
    if isinstance(source, str | os.PathLike):
        try:
            with open(os.path.expanduser(source), "rb") as file:
                yield from _arrays(np.load(file, allow_pickle=False), other_side)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            hint = " Save ids as `ids.astype(str)`" if "pickle" in str(error) else ""
            raise ValueError(f"{printable(source)} cannot be read: {error}.{hint}") from None
    elif isinstance(source, np.lib.npyio.NpzFile):
        names = [name for name in source.files if not (other_side and other_side in name.lower())]
        yield from (source[name] for name in names if _has_rows(source, name))
    elif isinstance(source, pd.DataFrame):
        yield from (source.index.to_numpy(), source.to_numpy())
    elif (
        isinstance(source, pd.Series)
        and not source.index.equals(pd.RangeIndex(len(source)))
        and set(source) == set(range(len(source)))
    ):
        yield from _arrays(source.to_dict(), other_side)
    elif isinstance(source, Mapping):  # From each id to its row, or from each row to its id.
        is_by_id = set(source.values()) == set(range(len(source)))
        by_row = {row: label for label, row in source.items()} if is_by_id else source
        yield np.array([by_row.get(row) for row in range(len(source))])
    elif isinstance(source, tuple | list) and any(map(_is_array, source)):
        for entry in source:
            if entry is not None:
                yield from _arrays(entry, other_side)
    else:
        yield np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)


def _has_rows(archive: np.lib.npyio.NpzFile, name: str) -> bool:
    """Whether an entry is more than a scalar, without loading it: a setting may be pickled."""
    with archive.zip.open(f"{name}.npy") as file:
        return b"'shape': ()" not in file.read(256)


def _is_labels(array: np.ndarray) -> bool:
    return array.dtype.kind != "f" or bool((array % 1 == 0).all() and pd.Index(array).is_unique)


def _factors(source: Any, side: str, name: str) -> pa.Table:
    """Return one side's vectors, with any ids and biases, as a table."""
    arrays = list(_arrays(source, other_side="item" if side == "users" else "user"))
    if len(arrays) == 1:  # Alone, even a single column is the vectors.
        flat = []
        wide = [array for array in arrays if array.ndim == 2]
    else:
        flat = [array.ravel() for array in arrays if array.shape[1:] in ((), (1,))]
        wide = [array for array in arrays if array.ndim == 2 and array.shape[1] > 1]
    ids = [array for array in flat if _is_labels(array)]
    biases = [array for array in flat if not _is_labels(array)]
    is_sound = len(wide) == 1 and wide[0].dtype.kind in "fiu" and max(len(ids), len(biases)) < 2
    if not is_sound or len(wide + flat) < len(arrays) or len(set(map(len, arrays))) > 1:
        raise ValueError(
            f"The `{side}` of {name} must be one array of vectors, and perhaps as many ids and "
            f"biases, but it has {_shapes(arrays)}"
        )
    columns = {ID: _column(ids[0]) if ids else np.arange(len(wide[0])), "vector": _rows(wide[0])}
    if biases:
        columns[BIAS] = biases[0]
    return pa.table(columns)


def _lists(source: Any, name: str) -> pa.Table:
    """Return an array of ranked items, with any scores and users' ids, as a table of lists."""
    arrays = list(_arrays(source))
    ndim = max((array.ndim for array in arrays), default=0)
    rows = [np.atleast_2d(array) for array in arrays if array.ndim == ndim]
    users = [array for array in arrays if array.ndim < ndim]
    rows.sort(key=lambda array: array.dtype.kind == "f")
    are_floats = [array.dtype.kind == "f" for array in rows]
    has_items = are_floats in ([False], [False, True])  # The items, and perhaps their scores.
    is_sound = has_items and rows[0].ndim == 2 and rows[0].shape == rows[-1].shape
    if not is_sound or [ids.shape for ids in users] not in ([], [rows[0].shape[:1]]):
        raise ValueError(
            f"The arrays of {name} must be item ids with a row for each user, and perhaps their "
            f"scores and the users' ids, but they are {_shapes(arrays)}"
        )
    if len(rows) == 2:  # Asked for more items than it has, implicit pads with item 0 and score 0.
        is_item_0 = rows[0] == 0
        is_padding = is_item_0 & (rows[1] == 0) & (is_item_0.sum(axis=1, keepdims=True) > 1)
        rows[1] = np.where(is_padding, -np.inf, rows[1])
    columns = dict(zip((ITEMS, "score"), map(_rows, rows), strict=False))
    if ndim > 1:
        columns[ID] = _column(users[0]) if users else pa.array(np.arange(len(rows[0])))
    return pa.table(columns)


def _column(values: np.ndarray) -> pa.Array:
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    return pa.array(values.astype(str) if values.dtype.kind == "S" else values, from_pandas=True)


def _rows(values: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(_column(values.ravel()), values.shape[1])


def _shapes(arrays: list[np.ndarray]) -> str:
    return ", ".join(f"{array.dtype} of shape {array.shape}" for array in arrays) or "none"
