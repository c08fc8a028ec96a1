"""A part of a table: the unit that one thread or one worker reads."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .header import Header, is_index
from .limits import check_cell, check_held

CHUNK_ROWS = 2**20
TRAINING = "obp_mips.training"  # In a table's metadata: see `tables/training.py`.

pa.array(pd.PeriodIndex([], freq="D"))  # Until pandas has made one, Arrow reads periods as numbers.


@dataclass(frozen=True)
class Chunk:
    """Some rows of a part. The columns are under the names that they were asked for by."""

    part: Part
    columns: dict[str, pa.Array]
    start: int  # How many of the part's rows came before.
    decimal: str | None  # How to read "1,234" and "1.234" in text: see `as_numbers`.
    lines: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    rows: np.ndarray | None = None  # The part's row behind each of these, if they are not in step.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def place(self, row: int) -> str:
        own = self.start + row if self.rows is None else self.rows[row]
        place = f"row {self.part.first_row + own + 1}"
        return place if self.lines is None else f"{place} (line {self.lines[row]})"

    def filter(self, kept: np.ndarray) -> Chunk:
        columns = {name: column.filter(kept) for name, column in self.columns.items()}
        rows = self.start + np.flatnonzero(kept) if self.rows is None else self.rows[kept]
        lines = None if self.lines is None else self.lines[kept]
        return replace(self, columns=columns, lines=lines, rows=rows)


class Part(ABC):
    """`n_rows` is None if only reading the part would tell."""

    #: The decimal mark that the caller gave, or "".
    decimal = ""

    def __init__(self, header: Header, n_rows: int | None, first_row: int = 0) -> None:
        self.name, self.header = header.owner, header
        self.n_rows, self.first_row = n_rows, first_row

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Read these columns, and no others."""

    def split(self, names: Sequence[str]) -> Sequence[Part]:
        """Parts that can be read side by side, for these columns."""
        return [self]

    def may_hold_lists(self, name: str) -> bool:
        """False saves reading a chunk to see."""
        return True

    def place(self, row: int) -> str:
        return f"row {self.first_row + row + 1:,} of {self.name}"

    def count(self, column: str) -> int:
        return sum(map(len, self.chunks([column]))) if self.n_rows is None else self.n_rows

    def plain(self, column: pa.Array | pa.ChunkedArray, name: str) -> pa.Array:
        """One array, without dictionary encoding."""
        if isinstance(column, pa.ChunkedArray):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if getattr(column.type, "extension_name", "").startswith("pandas."):  # Months, or bands.
            codes, values = pd.factorize(column.type.to_pandas_dtype().__from_arrow__(column))
            return pa.array(map(str, values), pa.string()).take(pa.array(codes, mask=codes < 0))
        if pa.types.is_dictionary(column.type):
            values = self.plain(column.dictionary, name)
            if has_bytes(values.type):
                check_held(
                    self.name, pc.sum(pc.binary_length(values).take(column.indices)).as_py() or 0
                )
            return values.take(column.indices)
        if str(column.type) in ("string_view", "binary_view"):
            column = column.cast(f"large_{str(column.type).removesuffix('_view')}")
        if has_bytes(column.type):
            longest = pc.max(pc.binary_length(column)).as_py() or 0
            check_cell(f"{self.name}, column {name!r}: a cell", longest)
        return column


def has_bytes(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_") in ("string", "binary")


def range_index(schema: pa.Schema, n_rows: int | None) -> dict[str, range]:
    """A named index of evenly spaced numbers, of which pandas saves only the ends.

    It no longer holds if rows were added or dropped since.
    """
    found = (schema.pandas_metadata or {}).get("index_columns", ())
    ranges = {
        str(k["name"] or ""): range(k["start"], k["stop"], k["step"])
        for k in found
        if isinstance(k, dict)
    }
    return {
        k: v
        for k, v in ranges.items()
        if n_rows in (None, len(v)) and not is_index(k) and k not in schema.names
    }


class Partitioned(Part):
    """A part with the columns that its `name=value` folders give it. Its own come first."""

    def __init__(
        self, part: Part, listed: Mapping[str, str | None], unlisted: Mapping[str, str | None]
    ) -> None:
        own = part.header
        self._part, self._values = part, {**unlisted, **listed}
        names = [*own.names, *(name for name in listed if name not in own)]
        others = [name for name in unlisted if name not in own and name not in listed]
        super().__init__(
            Header(part.name, names, others, own.training), part.n_rows, part.first_row
        )

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        own = [name for name in names if name in self._part.header]
        values = {n: self._values[self.header.spelling(n)] for n in set(names) - set(own)}
        for chunk in self._part.chunks(own or self._part.header.names[:1]):
            added = {n: pa.repeat(pa.scalar(v, pa.string()), len(chunk)) for n, v in values.items()}
            columns = chunk.columns | added
            yield replace(chunk, columns={name: columns[name] for name in names})
