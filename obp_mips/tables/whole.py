"""A table that is held in memory: the items, the users, or a policy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from .faults import refuse
from .labels import LOST_DIGITS, has_lost_digits, joined
from .numbers import as_numbers, numbers_and_words
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table


class WholeTable:
    def __init__(self, table: Table, names: Sequence[str], max_rows: int) -> None:
        self.name, self.is_label = table.name, table.is_label
        check_size(self.name, sum(part.n_rows or 0 for part in table.parts), max_rows, False)
        self._chunks, self.n_rows, n_bytes = [], 0, 0
        for chunk in table.chunks(names):
            self._chunks.append(chunk)
            self.n_rows += len(chunk)
            n_bytes += 8 * len(chunk) + sum(column.nbytes for column in chunk.columns.values())
            check_size(self.name, self.n_rows, max_rows, is_whole=False)
            check_held(self.name, n_bytes)
        check_size(self.name, self.n_rows, max_rows)
        self.notes = {note for chunk in self._chunks for note in chunk.notes}

    def column(self, name: str) -> pa.Array:
        return joined([chunk.columns[name] for chunk in self._chunks])

    def ids(self, name: str) -> pa.Array:
        """A column whose values name things."""
        lost = np.concatenate([has_lost_digits(chunk.columns[name]) for chunk in self._chunks])
        self.refuse(lost, [name], LOST_DIGITS)
        return self.column(name)

    def numbers(self, name: str) -> np.ndarray:
        return np.concatenate([as_numbers(c.columns[name], c.decimal) for c in self._chunks])

    def numbers_and_words(self, name: str) -> tuple[np.ndarray, pa.Array]:
        pairs = [numbers_and_words(c.columns[name], c.decimal) for c in self._chunks]
        return np.concatenate([n for n, _ in pairs]), pa.concat_arrays([w for _, w in pairs])

    def filtered(self, kept: np.ndarray) -> list[Chunk]:
        pieces = np.split(kept, np.cumsum([len(chunk) for chunk in self._chunks])[:-1])
        return [chunk.filter(own) for chunk, own in zip(self._chunks, pieces, strict=True)]

    def drop(self, rows: np.ndarray) -> None:
        self._chunks = self.filtered(~rows)
        self.n_rows -= int(rows.sum())

    def refuse(self, bad: np.ndarray, columns: Sequence[str], what: str) -> None:
        refuse(self._chunks, bad, columns, what)


def check_size(name: str, n_rows: int, max_rows: int, is_whole: bool = True) -> None:
    if n_rows > max_rows:
        raise ValueError(
            f"{name} has at least {n_rows:,} rows, and the limit for a table that is held in "
            f"memory is {max_rows:,}"
        )
    if is_whole and not n_rows:
        raise ValueError(f"{name} has no rows")
