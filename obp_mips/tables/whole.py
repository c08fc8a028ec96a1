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
        self._batches, self.n_rows = [], 0
        for part in parts:
            for batch in part.batches(names):
                self._batches.append(batch)
                self.n_rows += len(batch)
                self._check_size(self.n_rows, max_rows)
        if not self.n_rows:
            raise ValueError(f"{self.name} has no rows")
        self.notes = {note for batch in self._batches for note in batch.notes}

    def _check_size(self, n_rows: int, max_rows: int) -> None:
        if n_rows > max_rows:
            raise ValueError(
                f"{self.name} has at least {n_rows:,} rows, and the limit for a table that is "
                f"held in memory is {max_rows:,}"
            )

    def column(self, name: str) -> pa.Array:
        """As stored, or as text if the files differ in its type."""
        pieces = [batch.columns[name] for batch in self._batches]
        if len({piece.type for piece in pieces}) > 1:
            pieces = [values.as_text(piece) for piece in pieces]
        return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)

    def numbers(self, name: str) -> np.ndarray:
        return np.concatenate(
            [values.as_numbers(b.columns[name], b.decimal) for b in self._batches]
        )

    def numbers_and_words(self, name: str) -> tuple[np.ndarray, pa.Array]:
        pairs = [values.numbers_and_words(b.columns[name], b.decimal) for b in self._batches]
        return np.concatenate([n for n, _ in pairs]), pa.concat_arrays([w for _, w in pairs])

    def refuse(self, bad: np.ndarray, columns: Sequence[str], what: str) -> None:
        faults, start = Faults(), 0
        for batch in self._batches:
            faults.note(batch, bad[start : start + len(batch)], columns, what)
            start += len(batch)
        faults.raise_any()
