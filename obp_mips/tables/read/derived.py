"""Parts that are made from another as it is read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
import pyarrow as pa

from .frames import DaskPartition
from .header import Header, normal
from .part import Chunk, Part
from .table import Table


def derived(part: Part, make: Callable[[Part], Part]) -> Part:
    """On the worker, if it is a task."""
    if not isinstance(part, DaskPartition):
        return make(part)
    import dask

    return DaskPartition(part.header, dask.delayed(make)(part.task))


class Renamed(Part):
    def __init__(self, part: Part, old: str, new: str) -> None:
        self._part, self._old, self._new, own = part, old, normal(new), part.header
        names = [new if normal(name) == normal(old) else name for name in own.names]
        header = Header(part.name, names, own.unlisted, own.training)
        super().__init__(header, part.n_rows, part.first_row)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        stored = {name: self._old if normal(name) == self._new else name for name in names}
        for chunk in self._part.chunks(list(stored.values())):
            yield replace(chunk, columns={k: chunk.columns[own] for k, own in stored.items()})


@dataclass(frozen=True)
class Sparse:
    """A column that is 0 but in these ascending `rows`."""

    rows: np.ndarray
    values: np.ndarray

    def cut(self, start: int, stop: int) -> Sparse:
        own = slice(*self.rows.searchsorted([start, stop]))
        return Sparse(self.rows[own] - start, self.values[own])

    def dense(self, start: int, n_rows: int) -> np.ndarray:
        own, column = self.cut(start, start + n_rows), np.zeros(n_rows, self.values.dtype)
        column[own.rows] = own.values
        return column


def amended(
    table: Table, sizes: Sequence[int], added: Mapping[str, Sparse], dropped: Sparse | None = None
) -> Table:
    """With further columns, or without some rows. `sizes` are those of its parts."""
    makers = _makers(sizes, added, dropped, table.id)
    return replace(table, parts=[make(p) for make, p in zip(makers, table.parts, strict=True)])


def _makers(
    sizes: Sequence[int], added: Mapping[str, Sparse], dropped: Sparse | None, column: str
) -> Iterator[Callable[[Part], Part]]:
    for size, stop in zip(sizes, accumulate(sizes), strict=True):
        own = {name: values.cut(stop - size, stop) for name, values in added.items()}
        gone = dropped and dropped.cut(stop - size, stop)
        yield partial(_Amended, size=size, added=own, dropped=gone, column=column)


class _Amended(Part):
    """`column` is one that the part has, to read if no other is asked for."""

    def __init__(
        self,
        part: Part,
        size: int,
        added: Mapping[str, Sparse],
        dropped: Sparse | None,
        column: str,
    ) -> None:
        self._part, self._size, self._dropped, self._column = part, size, dropped, column
        self._added, own = {normal(name): values for name, values in added.items()}, part.header
        names = [*own.names, *(name for name in added if name not in own)]
        n_rows = size - (len(dropped.rows) if dropped else 0)
        super().__init__(Header(part.name, names, own.unlisted), n_rows, part.first_row)

    def _stored(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if normal(name) not in self._added] or [self._column]

    def may_hold_lists(self, name: str) -> bool:
        return normal(name) not in self._added and self._part.may_hold_lists(name)

    def place(self, row: int) -> str:
        if self._dropped is not None:
            gone = self._dropped.rows
            row += int(np.searchsorted(gone - np.arange(len(gone)), row, "right"))
        return self._part.place(row)

    def split(self, names: Sequence[str]) -> Sequence[Part]:
        parts = self._part.split(stored := self._stored(names))
        sizes = [part.count(stored[0]) for part in parts[:-1]]
        makers = _makers([*sizes, self._size - sum(sizes)], self._added, self._dropped, stored[0])
        return [derived(part, make) for part, make in zip(parts, makers, strict=True)]

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        n_read = n_kept = 0
        for chunk in self._part.chunks(self._stored(names)):
            rows, n_read = (n_read, len(chunk)), n_read + len(chunk)
            added = {n: self._added[normal(n)] for n in names if normal(n) in self._added}
            columns = chunk.columns | {n: pa.array(own.dense(*rows)) for n, own in added.items()}
            chunk = replace(chunk, columns={name: columns[name] for name in names})
            if self._dropped is not None:
                chunk = replace(chunk.filter(~self._dropped.dense(*rows)), start=n_kept)
            if len(chunk):
                yield chunk
            n_kept += len(chunk)
        if n_read != self._size:
            raise ValueError(
                f"{self.name} had {self._size:,} rows, and now has {n_read:,}. The log is read "
                "more than once, and must not change meanwhile"
            )
