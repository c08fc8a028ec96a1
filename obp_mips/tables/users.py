"""The users' table, joined to the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .faults import Faults
from .keys import Keys
from .labels import is_text
from .numbers import strays
from .read.header import Header
from .read.part import Chunk
from .read.table import Table
from .whole import WholeTable

MAX_USERS = 50_000_000
MAX_CONTEXT_COLUMNS = 200


@dataclass(frozen=True)
class Users:
    """`header` has the columns that the log lacks. They serve wherever a column of the log does."""

    keys: Keys
    key_columns: Sequence[pa.Array]
    header: Header
    columns: Sequence[pa.Array]
    notes: tuple[str, ...]

    def needed(self, names: Sequence[str]) -> list[str]:
        """The log's own columns that must be read to have these."""
        return list(dict.fromkeys([*(n for n in names if n not in self.header), *self.keys.names]))

    def join(self, chunk: Chunk, names: Sequence[str], faults: Faults) -> Chunk:
        key = self.keys.find(chunk.columns, len(chunk))
        faults.check_ids(chunk, self.keys.names)
        faults.note(chunk, key < 0, self.keys.names, f"no row in {self.header.owner}")
        own, rows = (name for name in names if name in self.header), np.maximum(key, 0)
        added = {name: self.columns[self.header.find(name)].take(rows) for name in own}
        return replace(chunk, columns=chunk.columns | added)


def read_users(source: Table, names: Sequence[str], others: Sequence[str]) -> Users:
    """`names` are its keys, and `others` the context."""
    source.use(dict.fromkeys(others, "context"))
    if not names:
        raise ValueError(
            "`users` must share a key column, such as a user id, with the log, but "
            f"{source.name} has only {', '.join(map(repr, others[:12]))}"
        )
    if len(others) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"{source.name} has {len(others):,} columns of context, and the limit is "
            f"{MAX_CONTEXT_COLUMNS}. A list column counts as one"
        )
    table = WholeTable(source, [*names, *others], MAX_USERS)
    keys, columns = Keys.of_rows(table, names), [_parsed(table, name) for name in others]
    own = [table.column(name) for name in names]
    return Users(keys, own, Header(table.name, others), columns, tuple(sorted(table.notes)))


def _parsed(table: WholeTable, name: str) -> pa.Array:
    """Decimal marks follow this file's custom, and not the log's. No two labels may merge."""
    column = table.column(name)
    if not is_text(column) or table.is_label(name):
        return column
    numbers, words = table.numbers_and_words(name)
    parsed, known = pa.array(numbers, from_pandas=True), ~np.isnan(numbers)
    if len(strays(words)) or not (numbers[known] % 1 > 0).any():
        return column
    is_faithful = len(pc.unique(parsed.filter(known))) == len(pc.unique(column.filter(known)))
    has_comma = pc.any(pc.match_substring(column, ",")).as_py()
    return parsed if is_faithful or has_comma else column
