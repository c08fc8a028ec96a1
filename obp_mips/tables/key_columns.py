"""Which of the columns that a table shares with the log are its keys.

One that the user named, or that names a user, always is. Any other is a key only if the table
really varies with it. It does not if the rows are still one list for each key without it, and it
describes the item, or only keeps rounds from finding their list: a row number, or the day of
export.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..alerts import Alert
from .keys import split_header
from .labels import id_hashes
from .log_view import LogView
from .numbers import as_numbers
from .read.header import is_id, normal
from .read.part import Chunk
from .read.table import Table
from .versions import version_column

ITEM, RANK, PROBABILITY = "item", "rank", "probability"
PROBED_ROWS = 2**14


def key_columns(
    table: Table,
    log: LogView,
    used: Mapping[str, str],
    features: Collection[str] = (),
    may_lack_keys: bool = False,
) -> tuple[list[str], list[str]]:
    """The keys, and the columns with no use. `used` has the role of each other column.

    `features` are the item table's columns.
    """
    dated = version_column(table, log)
    keys, others = split_header(table, [*used, *dated], log.is_key)
    roles = {role: name for name, role in used.items() if role in (ITEM, RANK, PROBABILITY)}
    doubtful = [name for name in keys if not log.is_declared(name)]
    # The first rows are enough to show that a column is needed, but not that it is not.
    for n_rows in (PROBED_ROWS, None):
        if doubtful and (rows := _Rows.of(table, [*keys, *dated], roles, n_rows)):
            doubtful = [n for n in doubtful if rows.is_whole_by([*_but(keys, n), *dated])]
    if doubtful and rows:
        names = [*keys, log.roles.action]
        rounds = _hashed(itertools.islice(log.chunks(names), 1), names)
        for name in sorted(doubtful, key=lambda name: rows.coverage(rounds, [name])):
            rest, is_feature = _but(keys, name), normal(name) in map(normal, features)
            if not rows.is_whole_by([*rest, *dated]):
                continue
            is_key = rows.is_key(name, rest, dated, rounds, is_feature, may_lack_keys)
            if is_key is None:
                text = (
                    f"{table.name} was read as a list for each {name!r}, though no item is in two "
                    "of them. If that column describes the item or the row, drop it. If it was "
                    "known before the item was chosen, name it as context (--context)."
                )
                table.alerts.append(Alert("doubtful_key", text))
            elif not is_key:
                keys, others = rest, [*others, name]
    table.use({**dict.fromkeys(keys, "key"), **dict.fromkeys(dated, "version"), **used})
    return keys, others


@dataclass(frozen=True)
class _Rows:
    """A table's hashes: of its `keys`, and of its `own` columns by their role."""

    keys: pd.DataFrame
    own: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls, table: Table, names: Sequence[str], roles: Mapping[str, str], n_rows: int | None
    ) -> _Rows | None:
        keys, own = [], []
        for chunk in table.chunks([*names, *roles.values()]):
            chunk = chunk.filter(np.arange(len(chunk)) < (n_rows or len(chunk)))
            keys.append(_hashed([chunk], names))
            own.append({role: _cells(chunk, name, role) for role, name in roles.items()})
            if n_rows:
                break
        columns = {role: np.concatenate([one[role] for one in own]) for role in roles if own}
        return cls(pd.concat(keys), columns) if keys else None

    def _lists(self, names: Sequence[str]) -> np.ndarray:
        return pd.factorize(_combined(self.keys, names))[0]

    def is_whole_by(self, names: Sequence[str]) -> bool:
        """Whether these keys leave no item or rank twice in a list, nor two rows for a user."""
        lists = self._lists(names)
        if PROBABILITY in self.own and np.bincount(lists, self.own[PROBABILITY]).max() > 1.5:
            return False
        marks = [self.own[role] for role in (ITEM, RANK) if role in self.own] or [0 * lists]
        return not any(pd.DataFrame({0: lists, 1: own}).duplicated().any() for own in marks)

    def coverage(self, rounds: pd.DataFrame, names: Sequence[str]) -> float:
        found = pd.Index(_combined(rounds, names)).isin(_combined(self.keys, names))
        return float(found.mean()) if len(found) else 1.0

    def is_key(
        self,
        name: str,
        rest: Sequence[str],
        dated: Sequence[str],
        rounds: pd.DataFrame,
        is_feature: bool,
        may_lack_keys: bool,
    ) -> bool | None:
        """None if nothing tells. The last column of the log's `rounds` is the item."""
        merged, split = (np.bincount(self._lists([*rest, *dated, *own])) for own in ([], [name]))
        with_it, without = (self.coverage(rounds, [*rest, *own]) for own in ([name], []))
        if len(split) == len(merged):
            return not (with_it == 0 < without if may_lack_keys else with_it < without)
        if RANK in self.own or PROBABILITY in self.own:  # Lists of their own would each start anew.
            return False
        if (not is_id(name) and with_it < without / 2) or (
            rest and np.ptp(merged) == 0 < np.ptp(split)
        ):
            return False
        by_item = self.keys[name].groupby(self.own[ITEM]).agg(["first", "nunique"])
        if by_item["nunique"].max() > 1:
            return True if is_id(name) else None
        place = by_item.index.get_indexer(rounds.iloc[:, -1])
        agrees = (by_item["first"].to_numpy()[place] == rounds[name].to_numpy())[place >= 0]
        if not agrees.size or agrees.mean() < 0.95:  # In the log it is not the shown item's.
            return True
        return False if is_feature else None


def _but(names: Sequence[str], name: str) -> list[str]:
    return [other for other in names if other != name]


def _cells(chunk: Chunk, name: str, role: str) -> np.ndarray:
    """Padding is no item, and so is never there twice."""
    if role == PROBABILITY:
        return np.nan_to_num(as_numbers(chunk.columns[name], chunk.decimal))
    hashes, is_padding = id_hashes(chunk.columns[name]), as_numbers(chunk.columns[name], ".") == -1
    return np.where(is_padding, (chunk.start + np.arange(len(chunk))).astype(np.uint64), hashes)


def _hashed(chunks: Iterable[Chunk], names: Sequence[str]) -> pd.DataFrame:
    frames = [pd.DataFrame({n: id_hashes(chunk.columns[n]) for n in names}) for chunk in chunks]
    return pd.concat(frames) if frames else pd.DataFrame(columns=names, dtype=np.uint64)


def _combined(hashes: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    if not names:
        return np.zeros(len(hashes), np.uint64)
    return pd.util.hash_pandas_object(hashes[list(names)], index=False).to_numpy()
