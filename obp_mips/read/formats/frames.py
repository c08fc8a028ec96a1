"""DataFrames: of pandas, Polars, Arrow and Dask, and whatever turns itself into one."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from ..columns import TRAINING, Column, arrow_header, from_text, lazy_parts, stored_part
from ..header import Header, is_index
from ..spool import Spool
from ..table import Part

#: The methods by which Spark's DataFrame and LensKit's recommendations give a table.
_CONVERSIONS = ("toArrow", "toPandas", "to_df")


def read_frame(source: Any, name: str, spool: Spool) -> list[Part]:
    if is_dask(source):
        return _read_dask(_with_index(source, source._meta), name, spool)
    if type(source).__module__.startswith("polars") and hasattr(source, "collect"):
        source = source.collect()
    for method in _CONVERSIONS:
        if hasattr(type(source), method):
            source = getattr(source, method)()
            break
    header, load = _columns(source, name)
    return lazy_parts(header, len(source), load, spool=None)


def _columns(frame: Any, name: str) -> tuple[Header, Callable[[str], Column]]:
    """Return a frame's header, and a function that gives a column by its name."""
    if isinstance(frame, pa.Table):
        header, ranges = arrow_header(name, frame.schema, len(frame))
        return header, lambda n: pa.array(ranges[n]) if n in ranges else frame[header.find(n)]
    if isinstance(frame, pd.DataFrame):
        frame = _with_index(frame, frame)
        header = Header(name, list(map(str, frame.columns)), training=frame.attrs.get(TRAINING))
        return header, lambda n: _from_pandas(frame.iloc[:, header.find(n)])
    if hasattr(frame, "get_column"):
        header = Header(name, frame.columns)
        return header, lambda n: _from_polars(frame.to_series(header.find(n)))
    raise TypeError(
        f"`{name}` must be a DataFrame of pandas, Polars, Arrow, Dask or Spark, an Arrow stream or "
        "dataset, or the path of a file, a folder or a glob, but it is a "
        f"{type(frame).__module__}.{type(frame).__name__}"
    )


def _from_pandas(column: pd.Series) -> Column:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError):  # Numbers beside text, say.
        cells = zip(column, column.isna(), strict=True)
        return from_text(None if is_empty else str(cell) for cell, is_empty in cells)


def _from_polars(column: Any) -> Column:
    return (column.cast(str) if "Int128" in str(column.dtype) else column).to_arrow()


def _with_index(frame: Any, like: pd.DataFrame) -> Any:
    """Make a named index a column, unless there is one of its name. `like` has the same schema."""
    names = [name for name in like.index.names if name and not is_index(str(name))]
    return frame.reset_index(drop=any(name in like for name in names)) if names else frame


def _read_dask(frame: Any, name: str, spool: Spool) -> list[Part]:
    """Store all columns in one computation, since Dask may order the rows otherwise in a second."""
    import dask

    def stored(partition: pd.DataFrame, number: int) -> Part:
        header = Header(f"{name}, partition {number}", list(map(str, partition.columns)))
        columns = [_from_pandas(column) for _, column in partition.items()]
        return stored_part(header, columns, spool, first_row=0)

    if default_client() is not None:
        partitions = (piece.compute() for piece in frame.persist().to_delayed())
        return list(map(stored, partitions, itertools.count()))
    store = dask.delayed(stored, pure=False)
    tasks = map(store, frame.to_delayed(), itertools.count())
    return list(dask.compute(*tasks, scheduler="threads"))


def is_dask(source: Any) -> bool:
    return type(source).__module__.startswith("dask") and hasattr(source, "columns")


def default_client() -> Any:
    """Return the client of the cluster on which Dask would compute, or None."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scatter") else None
