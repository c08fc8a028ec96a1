"""A part of a table: the unit that one thread or one worker reads."""

from __future__ import annotations

import difflib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

CHUNK_ROWS = 2**20


def normal(name: object) -> str:
    """The form in which column names are compared: case and separators do not count."""
    return re.sub(r"[\s_\-]+", "_", str(name).strip().casefold())


def is_index(name: str) -> bool:
    """Whether this is the column in which pandas or R saved its row numbers."""
    return re.fullmatch(r"|unnamed:_\d+|_index_level_\d+_", normal(name)) is not None


@dataclass(frozen=True)
class Chunk:
    """Some rows of a part. The columns are under the names that they were asked for by."""

    part: Part
    columns: dict[str, pa.Array]
    start: int  # How many of the part's rows came before.
    decimal: str | None  # How to read "1,234" and "1.234" in text: see `as_numbers`.
    lines: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def place(self, row: int) -> str:
        place = f"row {self.part.first_row + self.start + row + 1}"
        return place if self.lines is None else f"{place} (line {self.lines[row]})"


class Part(ABC):
    #: The decimal mark that the caller gave, or "".
    decimal = ""

    def __init__(
        self, name: str, header: Sequence[str], n_rows: int | None, first_row: int = 0
    ) -> None:
        self.name, self.header, self.n_rows, self.first_row = name, list(header), n_rows, first_row

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Read these columns, and no others."""

    def count(self, column: str) -> int:
        return sum(map(len, self.chunks([column]))) if self.n_rows is None else self.n_rows

    def has(self, name: str) -> bool:
        return normal(name) in map(normal, self.header)

    def find(self, name: str) -> int:
        matches = [i for i, found in enumerate(self.header) if found == name]
        matches = matches or [i for i, x in enumerate(self.header) if normal(x) == normal(name)]
        if len(matches) > 1:
            raise ValueError(f"{self.name} has {len(matches)} columns named {name!r}. Rename one")
        if matches:
            return matches[0]
        spelled = {normal(found): found for found in self.header if not is_index(found)}
        near = difflib.get_close_matches(normal(name), spelled, n=1, cutoff=0.5)
        hint = f" Did you mean {spelled[near[0]]!r}?" if near else ""
        listed = ", ".join(repr(found[:40]) for found in list(spelled.values())[:12])
        more = ", ..." if len(spelled) > 12 else ""
        raise ValueError(f"{self.name} has no column {name!r}.{hint} It has {listed}{more}")


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, without dictionary encoding."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    return column.cast(pa.large_string()) if str(column.type) == "string_view" else column
