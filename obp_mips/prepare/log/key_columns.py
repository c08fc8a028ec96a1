"""Which of the columns that a table shares with the log are its keys.

One that the user named, or that names a user, always is. Any other is a key only if the table
really varies with it. It does not if the rows are still one list for each key without it, and it
describes the item, or only keeps rounds from finding their list: a row number, or the day of
export.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...alerts import Alert
from ...read.header import is_id, is_index
from ...read.labels import id_hashes
from ...read.table import Table
from ...validation import some
from .keys import version_column
from .table import LogTable, is_among

ITEM, RANK, PROBABILITY = "item", "rank", "probability"
PROBED_ROWS, PROBED_ROUNDS = 2**14, 2**20


def split_header(table: Table, used: Sequence[str], log: LogTable) -> tuple[list[str], list[str]]:
    """Split a table's columns, but for those `used`, into the keys of the log and the others."""
    taken = set(map(table.header.find, used))
    rest = [n for i, n in enumerate(table.header.names) if i not in taken and not is_index(n)]
    return [n for n in rest if log.is_key(n)], [n for n in rest if not log.is_key(n)]


def note_ignored(table: Table, ignored: Sequence[str]) -> None:
    if ignored:
        note = f"In {table.name}, {some(ignored)} is not a key of the log and was ignored."
        table.ledger.notes.append(note)


def key_columns(
    table: Table,
    log: LogTable,
    used: Mapping[str, str],
    features: Collection[str] = (),
    *,
    may_lack_keys: bool = False,
    is_pool: bool = False,
) -> tuple[list[str], list[str]]:
    """Return the table's key columns and its columns with no use, and note them in the ledger.

    `used` has the role of each other column, and `features` are the item table's columns.
    """
    dated = version_column(table, log)
    keys, others = split_header(table, [*used, *dated], log)
    roles = {role: name for name, role in used.items() if role in (ITEM, RANK, PROBABILITY)}
    doubtful = [name for name in keys if not log.is_declared(name) and table.n_rows]
    # The first rows are enough to show that a column is needed, but not that it is not.
    for probed in (table.head(PROBED_ROWS), table):
        if doubtful:
            rows = _Rows.of(probed, [*keys, *dated], roles, dated)
            doubtful = [name for name in doubtful if rows.has_one_list_per(_without(keys, name))]
    if doubtful:
        rounds = _hashed(log.table.head(PROBED_ROUNDS), [*keys, log.roles.action])
    for name in sorted(doubtful, key=lambda name: rows.coverage(rounds, [name])):
        rest = _without(keys, name)
        if not rows.has_one_list_per(rest):
            continue
        is_feature = is_among(name, list(features))
        is_key = rows.is_key(name, rest, rounds, is_feature, may_lack_keys)
        if is_key is None and is_pool and is_id(name):
            continue  # Pools that share no item are usual, as are the variants of separate tests.
        if is_key is None:
            text = (
                f"{table.name} was read as a list for each {name!r}, though no item is in two of "
                "them. If that column describes the item or the row, drop it. If it was known "
                "before the item was chosen, name it as context (--context)."
            )
            table.ledger.alerts.append(Alert("doubtful_key", text))
        elif not is_key:
            keys = rest
            others.append(name)
    table.use({**dict.fromkeys(keys, "key"), **dict.fromkeys(dated, "version"), **used})
    return keys, others


@dataclass(frozen=True)
class _Rows:
    """Hashes of a table's `keys`, and of its other `cells` by their role."""

    keys: pd.DataFrame
    cells: Mapping[str, np.ndarray]
    dated: Sequence[str]

    @classmethod
    def of(
        cls, table: Table, names: Sequence[str], roles: Mapping[str, str], dated: Sequence[str]
    ) -> _Rows:
        cells = {}
        for role, name in roles.items():
            cells[role] = np.nan_to_num(table.numbers(name))
            if role != PROBABILITY:  # Padding is no item, and so is never there twice.
                unique = np.arange(table.n_rows, dtype=np.uint64)
                cells[role] = np.where(cells[role] == -1, unique, table.map(name, id_hashes))
        return cls(_hashed(table, names), cells, dated)

    def _lists(self, names: Sequence[str]) -> np.ndarray:
        """Return the number of each row's list, if these columns are the keys."""
        return pd.factorize(_combined(self.keys, [*names, *self.dated]))[0]

    def has_one_list_per(self, names: Sequence[str]) -> bool:
        """Whether these keys leave no item or rank twice in a list, nor two rows for a user."""
        lists = self._lists(names)
        if PROBABILITY in self.cells and np.bincount(lists, self.cells[PROBABILITY]).max() > 1.5:
            return False
        marks = [self.cells[role] for role in (ITEM, RANK) if role in self.cells] or [0 * lists]
        return not any(pd.DataFrame({0: lists, 1: mark}).duplicated().any() for mark in marks)

    def coverage(self, rounds: pd.DataFrame, names: Sequence[str]) -> float:
        """Return the share of the rounds that find a list by these keys."""
        has_list = pd.Index(_combined(rounds, names)).isin(_combined(self.keys, names))
        return float(has_list.mean()) if len(has_list) else 1.0

    def is_key(
        self,
        name: str,
        rest: list[str],
        rounds: pd.DataFrame,
        is_feature: bool,
        may_lack_keys: bool,
    ) -> bool | None:
        """Return whether `name` is a key beside the `rest`, or None if nothing tells.

        `rounds` has the hashes of the log's keys and, in its last column, of the shown item.
        """
        merged = np.bincount(self._lists(rest))  # The lengths of the lists without it.
        split = np.bincount(self._lists([*rest, name]))
        with_it, without = self.coverage(rounds, [*rest, name]), self.coverage(rounds, rest)
        if len(split) == len(merged):  # It splits no list, and can only keep rounds from theirs.
            if may_lack_keys:
                return with_it > 0 or without == 0
            return with_it >= without
        if RANK in self.cells or PROBABILITY in self.cells:  # Its lists would each start anew.
            return False
        hides_lists = not is_id(name) and with_it < without / 2
        if hides_lists or (rest and np.ptp(merged) == 0 < np.ptp(split)):
            return False
        by_item = self.keys[name].groupby(self.cells[ITEM]).agg(["first", "nunique"])
        if by_item["nunique"].max() > 1:
            return True if is_id(name) else None
        place = by_item.index.get_indexer(rounds.iloc[:, -1])
        agrees = (by_item["first"].to_numpy()[place] == rounds[name].to_numpy())[place >= 0]
        if not agrees.size or agrees.mean() < 0.95:  # In the log it is not the shown item's.
            return True
        return False if is_feature else None


def _without(names: Sequence[str], name: str) -> list[str]:
    return [other for other in names if other != name]


def _hashed(table: Table, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({name: table.map(name, id_hashes) for name in names})


def _combined(hashes: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    if not names:
        return np.zeros(len(hashes), np.uint64)
    return pd.util.hash_pandas_object(hashes[list(names)], index=False).to_numpy()
