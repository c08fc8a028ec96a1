"""A table that is held in memory: the items, or a policy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from . import values
from .faults import Faults
from .read.part import Part


class WholeTable:
    def __init__(self, parts: Sequence[Part], names: Sequence[str], max_rows: int) -> None:
        self.name = parts[0].name
        self._check_size(sum(part.n_rows or 0 for part in parts), max_rows)
        self._chunks, self.n_rows = [], 0
        for part in parts:
            for chunk in part.chunks(names):
                self._chunks.append(chunk)
                self.n_rows += len(chunk)
                self._check_size(self.n_rows, max_rows)
        if not self.n_rows:
            raise ValueError(f"{self.name} has no rows")
        self.notes = {note for chunk in self._chunks for note in chunk.notes}

    def _check_size(self, n_rows: int, max_rows: int) -> None:
        if n_rows > max_rows:
            raise ValueError(
                f"{self.name} has at least {n_rows:,} rows, and the limit for a table that is "
                f"held in memory is {max_rows:,}"
            )

    def column(self, name: str) -> pa.Array:
        """As stored, or as text if the files differ in its type."""
        pieces = [chunk.columns[name] for chunk in self._chunks]
        if len({piece.type for piece in pieces}) > 1:
            pieces = [values.as_text(piece) for piece in pieces]
        return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)

    def numbers(self, name: str) -> np.ndarray:
        return np.concatenate([values.as_numbers(b.columns[name], b.decimal) for b in self._chunks])

    def numbers_and_words(self, name: str) -> tuple[np.ndarray, pa.Array]:
        pairs = [values.numbers_and_words(b.columns[name], b.decimal) for b in self._chunks]
        return np.concatenate([n for n, _ in pairs]), pa.concat_arrays([w for _, w in pairs])

    def refuse(self, bad: np.ndarray, columns: Sequence[str], what: str) -> None:
        faults, start = Faults(), 0
        for chunk in self._chunks:
            faults.note(chunk, bad[start : start + len(chunk)], columns, what)
            start += len(chunk)
        faults.raise_any()
