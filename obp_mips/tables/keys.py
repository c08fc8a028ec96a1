"""The key columns by which a policy or the users' table is joined to the log."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from .read.part import Chunk, Part, is_index
from .values import Vocabulary, joined
from .whole import WholeTable

#: Whether a column of this name in another table is a key of the log.
IsKey = Callable[[str], bool]


@dataclass(frozen=True)
class Keys:
    """Numbers the combinations of some key columns, one column at a time."""

    names: tuple[str, ...]
    steps: Sequence[tuple[Vocabulary, Vocabulary]]  # Each column's own values, and those so far.

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array]) -> Keys:
        """A row with an empty cell gets no number."""
        key, steps = np.zeros(1, np.int64), []
        for column in columns.values():
            own = Vocabulary(column)
            key = _pairs(key, own.find(column), len(own))
            steps.append((own, Vocabulary(pa.array(key, mask=key < 0))))
            key = steps[-1][1].find(pa.array(key))
        return cls(tuple(columns), steps)

    @classmethod
    def of_chunks(cls, chunks: Iterable[Chunk], names: Sequence[str]) -> Keys:
        """For a table that is too long to hold: only each chunk's distinct rows are kept."""
        distinct = [
            pa.table(chunk.columns).group_by(list(names), use_threads=False).aggregate([])
            for chunk in (chunks if names else ())
        ]
        return cls.of({n: joined([c for t in distinct for c in t[n].chunks]) for n in names})

    @classmethod
    def of_table(cls, table: WholeTable, names: Sequence[str]) -> tuple[Keys, np.ndarray]:
        """The keys that a table holds, and that of each of its rows."""
        columns = {name: table.column(name) for name in names}
        keys = cls.of(columns)
        key = keys.find(columns, table.n_rows)
        table.refuse(key < 0, names, "no key")
        return keys, key

    @classmethod
    def of_rows(cls, table: WholeTable, names: Sequence[str]) -> Keys:
        """For a table with one row per key. A key's number is then its row."""
        keys, key = cls.of_table(table, names)
        if names:
            table.refuse(pd.Index(key).duplicated(), names, "a duplicate of an earlier row's key")
        return keys

    def __len__(self) -> int:
        return len(self.steps[-1][1]) if self.steps else 1

    def find(self, columns: Mapping[str, pa.Array], n_rows: int) -> np.ndarray:
        """Each row's key, or -1."""
        key = np.zeros(n_rows, np.int32)
        for i, (name, (own, joint)) in enumerate(zip(self.names, self.steps, strict=True)):
            code = own.find(columns[name])
            key = joint.find(pa.array(_pairs(key, code, len(own)))) if i else code
        return key


def _pairs(key: np.ndarray, code: np.ndarray, size: int) -> np.ndarray:
    return np.where((code < 0) | (key < 0), -1, key.astype(np.int64) * size + code)


def split_header(part: Part, used: Sequence[str], is_key: IsKey) -> tuple[list[str], list[str]]:
    """A table's columns beyond those `used`: the keys of the log, and the others."""
    taken = {part.find(name) for name in used}
    rest = [name for i, name in enumerate(part.header) if i not in taken and not is_index(name)]
    return [name for name in rest if is_key(name)], [name for name in rest if not is_key(name)]
