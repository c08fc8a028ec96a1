"""Embeddings and item features, encoded as integer codes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..validation import as_array, require

Dims = tuple[int, ...]

CONTINUOUS_BINS = 32


@dataclass(frozen=True)
class Columns:
    """A table with one column per embedding dimension."""

    codes: np.ndarray  # `(rows, dims)` integers. Column k holds values in `range(sizes[k])`.
    sizes: tuple[int, ...]
    #: The values of the continuous columns, by column. Their codes are bin numbers.
    numbers: Mapping[int, np.ndarray] = field(default_factory=dict)
    #: By column, each row's numbers behind a feature that was binned or clustered.
    vectors: Mapping[int, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def dims(self) -> Dims:
        return tuple(range(len(self.sizes)))

    def take(self, rows: np.ndarray | slice) -> Columns:
        def taken(array: np.ndarray) -> np.ndarray:
            return array[rows] if isinstance(rows, slice) else array.take(rows, axis=0)

        numbers = {dim: taken(values) for dim, values in self.numbers.items()}
        vectors = {dim: taken(values) for dim, values in self.vectors.items()}
        return Columns(taken(self.codes), self.sizes, numbers, vectors)

    def splice(self, dim: int, other: Columns) -> Columns:
        """A copy whose column `dim` comes from `other`."""
        codes = self.codes.copy()
        codes[:, dim] = other.codes[:, dim]
        numbers, vectors = dict(self.numbers), dict(self.vectors)
        if dim in numbers:
            numbers[dim] = other.numbers[dim]
        if dim in vectors:
            vectors[dim] = other.vectors[dim]
        return Columns(codes, self.sizes, numbers, vectors)

    def exact(self, dim: int) -> np.ndarray:
        """Codes that are equal only where the values are: a continuous column is not binned."""
        return pd.factorize(self.numbers[dim])[0] if dim in self.numbers else self.codes[:, dim]


def as_table(value: Any, name: str) -> pd.DataFrame | np.ndarray:
    """Return a table whose columns keep their types, with at least one column."""
    if isinstance(value, list | tuple):
        value = np.array(value, dtype=object)
    table = value if isinstance(value, pd.DataFrame) else as_array(value, name, (2,))
    if table.shape[1] == 0:
        raise ValueError(f"`{name}` must have at least one column, but it has shape {table.shape}")
    return table


def split_columns(table: pd.DataFrame | np.ndarray) -> list[np.ndarray]:
    """Return each column as an array. A pandas category becomes text, with its gaps kept."""
    if not isinstance(table, pd.DataFrame):
        return list(table.T)
    columns = []
    for _, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(str).where(column.notna())
        columns.append(np.asarray(column))
    return columns


def encode(table: pd.DataFrame | np.ndarray, name: str) -> Columns:
    """Encode a table. A column is continuous if it holds a number with a fractional part."""
    codes = np.empty(table.shape, np.int32)
    sizes, numbers = [], {}
    for dim, column in enumerate(split_columns(table)):
        rule = f"have no missing or infinite value in column {dim}"
        if column.dtype == object:
            require(~pd.isna(column), name, rule, column)
            column = pd.Series(column).infer_objects().to_numpy()
        if column.dtype.kind == "f":
            require(np.isfinite(column), name, rule, column)
        if column.dtype.kind == "f" and (column != np.rint(column)).any():
            numbers[dim] = column.astype(np.float64)
            edges = bin_edges(numbers[dim])
            codes[:, dim] = np.searchsorted(edges, numbers[dim])
            sizes.append(len(edges) + 1)
        else:
            codes[:, dim], levels = pd.factorize(column, sort=True)
            sizes.append(len(levels))
    return Columns(codes, tuple(sizes), numbers)


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Inner edges at even quantiles and at even distances, so that tails are resolved too."""
    distinct = np.unique(values)
    if len(distinct) <= 2 * CONTINUOUS_BINS:
        return (distinct[1:] + distinct[:-1]) / 2
    steps = np.linspace(0, 1, CONTINUOUS_BINS + 1)[1:-1]
    return np.union1d(np.quantile(values, steps), distinct[0] + steps * np.ptp(distinct))


def combine(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """Number the distinct rows of non-negative integer columns: `(cell of each row, cells)`."""
    cell = np.zeros(len(columns[0]), np.int64)
    span = 1  # Every cell's number is below this.
    for column in columns:
        size = int(column.max()) + 1
        if span * size >= 2**62:
            cell, distinct = pd.factorize(cell)
            span = len(distinct)
        cell = cell * size + column
        span *= size
    is_first = changes(cell)  # Equal rows often lie together, as the slots of a list do.
    if 2 * np.count_nonzero(is_first) > len(cell):
        cell, distinct = pd.factorize(cell)
        return cell.astype(np.int32), len(distinct)
    first = np.flatnonzero(is_first)
    cell, distinct = pd.factorize(cell[first])
    return np.repeat(cell.astype(np.int32), np.diff(first, append=len(is_first))), len(distinct)


def changes(values: np.ndarray) -> np.ndarray:
    """Return a mask of the elements that start a run of equal values."""
    return np.append(True, values[1:] != values[:-1])[: len(values)]


def representatives(cell: np.ndarray, n_cells: int) -> np.ndarray:
    """The first row of each cell."""
    rows = np.zeros(n_cells, np.int64)
    rows[cell[::-1]] = np.arange(len(cell))[::-1]
    return rows


def group(cell: np.ndarray, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """`(members, starts)`: the rows of cell c are `members[starts[c]:starts[c + 1]]`, in order."""
    n_rows = len(cell)
    rows = np.arange(n_rows + 1, dtype=np.int32)
    # Transposing a sparse matrix is a stable counting sort.
    by_cell = sparse.csc_matrix((np.ones(n_rows, bool), cell, rows), (n_cells, n_rows)).tocsr()
    return by_cell.indices, by_cell.indptr.astype(np.int64)
