"""A table that is held in memory: the items, or a policy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from . import values
from .faults import refuse
from .read.part import Part


class WholeTable:
    def __init__(self, parts: Sequence[Part], names: Sequence[str], max_rows: int) -> None:
        self.name = parts[0].name
        check_size(self.name, sum(part.n_rows or 0 for part in parts), max_rows, is_whole=False)
        self._chunks, self.n_rows = [], 0
        for part in parts:
            for chunk in part.chunks(names):
                self._chunks.append(chunk)
                self.n_rows += len(chunk)
                check_size(self.name, self.n_rows, max_rows, is_whole=False)
        check_size(self.name, self.n_rows, max_rows)
        self.notes = {note for chunk in self._chunks for note in chunk.notes}

    def column(self, name: str) -> pa.Array:
        return values.joined([chunk.columns[name] for chunk in self._chunks])

    def numbers(self, name: str) -> np.ndarray:
        return np.concatenate([values.as_numbers(b.columns[name], b.decimal) for b in self._chunks])

    def numbers_and_words(self, name: str) -> tuple[np.ndarray, pa.Array]:
        pairs = [values.numbers_and_words(b.columns[name], b.decimal) for b in self._chunks]
        return np.concatenate([n for n, _ in pairs]), pa.concat_arrays([w for _, w in pairs])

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
