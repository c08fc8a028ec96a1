"""DataFrames: of pandas, Polars, Arrow and Dask."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...numerics.threads import slices
from .header import Header, is_index
from .part import CHUNK_ROWS, TRAINING, Chunk, Part, range_index

# Dask's other shuffles give a partition's rows in another order each time, and the log is read
# more than once.
_REPEATABLE = {"dataframe.shuffle.method": "tasks"}


def open_frame(source: Any, name: str, is_held: bool) -> list[Part]:
    library = type(source).__module__.partition(".")[0]
    if library.startswith("dask") and hasattr(source, "to_delayed") and hasattr(source, "columns"):
        if not is_held:
            return [DaskFrame(name, _with_index(source, source._meta))]
        source = source.compute()
    if library == "polars" and hasattr(source, "collect"):
        source = source.collect()
    if isinstance(source, pd.DataFrame):
        source = _with_index(source, source)
    elif not isinstance(source, pa.Table) and not hasattr(source, "get_column"):
        raise TypeError(
            f"`{name}` must be a DataFrame or the path of a file, a folder or a glob, "
            f"but it is a {type(source).__name__}"
        )
    if isinstance(source, pa.Table):
        for label, values in range_index(source.schema, len(source)).items():
            source = source.append_column(label, pa.array(values))
    rows = source.iloc if isinstance(source, pd.DataFrame) else source
    return [Frame(name, rows[r], r.start) for r in slices(max(1, len(source)), CHUNK_ROWS)]


def _with_index(frame: Any, like: pd.DataFrame) -> Any:
    """A named index is a column, unless there is one of its name."""
    names = [name for name in like.index.names if name and not is_index(str(name))]
    return frame.reset_index(drop=any(name in like for name in names)) if names else frame


class Frame(Part):
    """Rows of a pandas or Polars DataFrame, or of an Arrow table."""

    def __init__(self, name: str, frame: Any, first_row: int, decimal: str = "") -> None:
        if isinstance(frame, pa.Table):
            labels, training = (
                frame.column_names,
                (frame.schema.metadata or {}).get(TRAINING.encode()),
            )
        else:
            labels, training = frame.columns, getattr(frame, "attrs", {}).get(TRAINING)
        super().__init__(Header(name, list(map(str, labels)), (), training), len(frame), first_row)
        self._frame, self.decimal = frame, decimal

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        if self.n_rows:
            columns = {n: self.plain(self._column(self.header.find(n)), n) for n in names}
            yield Chunk(self, columns, 0, self.decimal)

    def _column(self, index: int) -> pa.Array | pa.ChunkedArray:
        if isinstance(self._frame, pa.Table):
            return self._frame.column(index)
        if not isinstance(self._frame, pd.DataFrame):
            return self._frame.to_series(index).to_arrow()
        column = self._frame.iloc[:, index]
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # Numbers and text in one column.
            return pa.array([str(cell) for cell in column], mask=column.isna().to_numpy())


class DaskFrame(Part):
    def __init__(self, name: str, frame: Any) -> None:
        super().__init__(Header(name, [str(label) for label in frame.columns]), None)
        self._frame = frame

    def may_hold_lists(self, name: str) -> bool:
        return not pd.api.types.is_numeric_dtype(self._frame.dtypes.iloc[self.header.find(name)])

    def split(self, names: Sequence[str]) -> Sequence[Part]:
        """Dask fuses partitions according to the columns that are read, so only it can say how
        many there are."""
        import dask

        labels = list(dict.fromkeys(self._frame.columns[self.header.find(n)] for n in names))
        with dask.config.set(_REPEATABLE):
            try:
                pieces = self._frame[labels].to_delayed()
            except (KeyError, ValueError):  # Dask cannot push a choice of columns past every step.
                pieces = self._frame.to_delayed()
        owners = (f"{self.name}, partition {i}" for i in range(len(pieces)))
        return [
            DaskPartition(Header(owner, names), dask.delayed(Frame)(owner, piece, 0, self.decimal))
            for owner, piece in zip(owners, pieces, strict=True)
        ]

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        start = 0
        for chunk in (chunk for part in self.split(names) for chunk in part.chunks(names)):
            yield replace(chunk, start=start, rows=np.arange(len(chunk)))
            start += len(chunk)


class DaskPartition(Part):
    """`task` computes to a `Part`."""

    def __init__(self, header: Header, task: Any) -> None:
        super().__init__(header, None)
        self.task = task

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return self.task.compute().chunks(names)
