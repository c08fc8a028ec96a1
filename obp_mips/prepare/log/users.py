"""The users' table, joined to the log."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...read.labels import is_text
from ...read.numbers import strays
from ...read.spool import Spool
from ...read.table import Part, Table
from ...validation import some
from .key_columns import key_columns
from .keys import Keys, refuse_duplicates
from .table import LogTable

MAX_USERS = 50_000_000
MAX_CONTEXT_COLUMNS = 200
ROW = "(row of the users)"


@dataclass(frozen=True)
class Users:
    """The users' table, with the `columns` that the log lacks. A key's number is its row."""

    table: Table
    keys: Keys
    columns: Mapping[str, pa.Array]

    @classmethod
    def read(cls, table: Table, log: LogTable) -> Users:
        names, others = key_columns(table, log, {})
        others = [name for name in others if not log.is_key(name)]
        table.use(dict.fromkeys(others, "context"))
        if not names:
            raise ValueError(
                "`users` must share a key column, such as a user id, with the log, but "
                f"{table.name} has only {some(others)}"
            )
        if len(others) > MAX_CONTEXT_COLUMNS:
            raise ValueError(
                f"{table.name} has {len(others):,} columns of context, and the limit is "
                f"{MAX_CONTEXT_COLUMNS}. A list column counts as one"
            )
        table.check_size(MAX_USERS)
        keys, key = Keys.of_rows(table, names)
        refuse_duplicates(table, key, names, keys)
        table.account(len(keys))
        return cls(table, keys, {name: _parsed(table, name) for name in others})

    def joined(self, table: Table, spool: Spool) -> Table:
        """Return `table` with the users' columns added, each looked up when it is needed."""

        def rows_of(part: Part) -> pa.Array:
            key = self.keys.find(replace(table, parts=[part]))
            return pa.array(key, mask=key < 0)

        def cells(name: str, rows: Callable[[], pa.Array]) -> pa.Array:
            return self.columns[name].take(rows())

        parts = []
        for part in table.parts:
            rows = spool.once(partial(rows_of, part))
            added = {n: partial(cells, n, rows) for n in self.columns if n not in part.header}
            parts.append(part.with_columns({ROW: rows, **added}, is_listed=False))
        return replace(table, parts=parts)

    def check(self, joined: Table) -> None:
        """Raise an error unless every row of the `joined` table found its user."""
        joined.check_ids(self.keys.names)
        is_unknown = np.asarray(joined.column(ROW).is_null())
        joined.refuse(is_unknown, self.keys.names, f"no row in {self.table.name}")


def _parsed(table: Table, name: str) -> pa.Array:
    """Return a column, with any text of fractions parsed by this file's own decimal mark.

    It stays text if parsing would merge two labels, such as "1.1" and "1.10".
    """
    column = table.column(name)
    if not is_text(column) or table.is_label(name):
        return column
    numbers, words = table.numbers_and_words(name)
    is_number = ~np.isnan(numbers)
    if len(strays(words)) or not (numbers[is_number] % 1 > 0).any():
        return column
    parsed = pa.array(numbers, from_pandas=True)
    n_numbers = len(pc.unique(parsed.filter(pa.array(is_number))))
    n_labels = len(pc.unique(column.filter(pa.array(is_number))))
    has_comma = pc.any(pc.match_substring(column, ",")).as_py()
    return parsed if n_numbers == n_labels or has_comma else column
