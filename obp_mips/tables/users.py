"""The users' table, joined to the log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from .faults import Faults
from .keys import IsKey, Keys, split_header
from .read.part import Chunk, Part, normal
from .values import is_text
from .whole import WholeTable

MAX_USERS = 50_000_000


@dataclass(frozen=True)
class Users:
    """`columns` are those that the log lacks. They then serve wherever a column of the log does."""

    name: str
    keys: Keys
    columns: Mapping[str, pa.Array]
    notes: tuple[str, ...]

    def has(self, name: str) -> bool:
        return normal(name) in self.columns

    def needed(self, names: Sequence[str]) -> list[str]:
        """The log's own columns that must be read to have these."""
        return list(dict.fromkeys([*(n for n in names if not self.has(n)), *self.keys.names]))

    def join(self, chunk: Chunk, names: Sequence[str], faults: Faults) -> Chunk:
        key = self.keys.find(chunk.columns, len(chunk))
        faults.note(chunk, key < 0, self.keys.names, f"no row in {self.name}")
        own = {n: self.columns[normal(n)].take(np.maximum(key, 0)) for n in names if self.has(n)}
        return replace(chunk, columns=chunk.columns | own)


def read_users(parts: Sequence[Part], is_key: IsKey) -> tuple[Users, list[str]]:
    """The table, and the names of its columns of context."""
    names, others = split_header(parts[0], [], is_key)
    if not names:
        raise ValueError(
            "`users` must share a key column, such as a user id, with the log, but "
            f"{parts[0].name} has only {', '.join(map(repr, others[:12]))}"
        )
    table, columns = WholeTable(parts, [*names, *others], MAX_USERS), {}
    for name in others:
        column = table.column(name)
        if is_text(column):  # Decimal marks follow this file's custom, and not the log's.
            numbers, words = table.numbers_and_words(name)
            if words.null_count == len(words) and (numbers % 1 > 0).any():
                column = pa.array(numbers, from_pandas=True)
        columns[normal(name)] = column
    return Users(
        table.name, Keys.of_rows(table, names), columns, tuple(sorted(table.notes))
    ), others
