"""The key columns by which a policy, the pools or the users' table is joined to the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...log.times import END_OF_TIME, SECOND, format_time
from ...numerics.categories import changes, combine
from ...numerics.timeline import Timeline
from ...read.labels import as_text, joined
from ...read.table import Table
from ...read.times import RECENT, Clock
from ...read.vocabulary import Vocabulary
from .table import LogTable

VALID_FROM = "valid_from"
NO_KEY, NO_VERSION = -1, -2
SAME_INSTANT = " (are two versions valid from the same instant?)"


@dataclass(frozen=True)
class Keys:
    """Numbers the combinations of some key columns, in order of first appearance.

    `values` has each column's distinct values. `pairs` has, for each column but the first, its
    combinations with those before it. With `versions`, a number stands for one version of one
    combination. Each lasts until the next of that combination, or until the next of the `cutoffs`.
    """

    names: tuple[str, ...] = ()
    values: tuple[Vocabulary, ...] = ()
    pairs: tuple[Vocabulary, ...] = ()
    versions: Timeline | None = None
    cutoffs: tuple[int, ...] = ()

    @classmethod
    def of(cls, table: Table, names: Sequence[str]) -> Keys:
        """Number the distinct combinations of the columns `names`. An empty cell makes no key."""
        table.require(names)
        keys = cls()
        for name in names:
            cells = (part.column(name) for part in table.parts)
            distinct = joined([pc.unique(as_text(c) if c.type.num_fields else c) for c in cells])
            values = Vocabulary(distinct, table.is_label(name))
            pairs = keys.pairs
            if keys.names:
                pair = _paired(keys.find(table), table.map(name, values.find), len(values))
                pairs += (Vocabulary(pa.array(pair, mask=pair < 0)),)
            keys = cls((*keys.names, name), (*keys.values, values), pairs)
        return keys

    @classmethod
    def of_rows(cls, table: Table, names: Sequence[str]) -> tuple[Keys, np.ndarray]:
        """Return the table's keys, and the number of each row's key. An empty key is an error."""
        table.check_ids(names)
        keys = cls.of(table, names)
        key = keys.find(table)
        table.refuse(key < 0, names, "no key")
        return keys, key

    def __len__(self) -> int:
        return self.n_plain if self.versions is None else len(self.versions)

    @property
    def n_plain(self) -> int:
        """The number of keys, with all versions of one key counted once."""
        return len((self.pairs or self.values)[-1]) if self.names else 1

    def find(self, table: Table, time: np.ndarray | None = None) -> np.ndarray:
        """Return the number of each row's key, or `NO_KEY` or `NO_VERSION`.

        With versions, it is that of the version at the row's `time`, or else of the latest.
        """
        key = np.zeros(table.n_rows, np.int32)
        for i, (name, values) in enumerate(zip(self.names, self.values, strict=True)):
            code = table.map(name, values.find)
            key = self.pairs[i - 1].find(pa.array(_paired(key, code, len(values)))) if i else code
        return self.at(key, np.broadcast_to(END_OF_TIME, len(key)) if time is None else time)

    def at(self, key: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Given keys without versions, return the version of each that holds at its `time`."""
        if self.versions is None:
            return key
        entry = self.versions.latest(key, time)
        if self.cutoffs:
            begun = np.take(self.cutoffs, np.searchsorted(self.cutoffs, time, "right") - 1)
            return np.where((entry >= 0) & (self.versions.times[entry] == begun), entry, NO_VERSION)
        lacking = np.where(key < 0, NO_KEY, NO_VERSION).astype(np.int32)
        return np.where(entry >= 0, entry, lacking)

    def _codes(self, key: np.ndarray) -> list[np.ndarray]:
        """Split keys without versions into the code of their value in each column."""
        codes: list[np.ndarray] = []
        for values, pairs in zip(self.values[:0:-1], self.pairs[::-1], strict=True):
            key, code = np.divmod(pairs.values.to_numpy()[key], len(values))
            codes.insert(0, code)
        return [key, *codes][: len(self.names)]

    def describe(self, key: int) -> str:
        """Return a key in words, such as "user_id 7 from 2024-03-04"."""
        plain = np.array([key]) if self.versions is None else self.versions.keys[[key]]
        columns = zip(self.names, self.values, self._codes(plain), strict=True)
        words = [f"{name} {values[code[0]]!r}" for name, values, code in columns]
        if self.versions:
            words.append(f"from {format_time(self.versions.times[key])}")
        return " ".join(words)

    def apart(self, name: str) -> tuple[pa.Array, np.ndarray]:
        """Return each key's value in the column `name`, and a number for its other values."""
        codes = self._codes(np.arange(self.n_plain))
        column = self.names.index(name)
        values = self.values[column].values.take(codes.pop(column))
        others = combine([np.zeros(self.n_plain, np.int64), *codes])[0]
        if self.versions is None:
            return values, others
        key = self.versions.keys
        dated = combine([others[key], pd.factorize(self.versions.times)[0]])[0]
        is_partial = np.bincount(dated)[dated] != np.bincount(others)[others[key]]
        if is_partial.any() and not self.cutoffs:
            raise ValueError(
                f"With `request`, each version of a list must have every {name!r}, but one does not"
            )
        return values.take(key), dated

    def dated(
        self, table: Table, key: np.ndarray, column: Sequence[str], log: LogTable
    ) -> tuple[Keys, np.ndarray]:
        """Return keys with a version for each time in `column`, and each row's new key.

        `column` is empty if the table has no versions, and nothing then changes.
        """
        if not column:
            return self, key
        time = Clock.of(table, column[0]).checked(table)
        if log.has_plausible_times:
            is_too_small = (time > 0) & (time < RECENT) & (table.numbers(column[0]) > 1)
            what = "a number that is too small for a time since 1970 (write it as 2024-01-31)"
            table.refuse(is_too_small, column, what)
        # A list's rows usually lie together, so only the first of each run is sorted.
        first = np.flatnonzero(changes(key) | changes(time))
        versions, entry = Timeline.distinct(key[first], time[first], len(self))
        is_close = (np.diff(versions.times) < SECOND) & ~changes(versions.keys)[1:]
        if is_close.any():
            earlier, later = map(format_time, versions.times[np.argmax(is_close) :][:2])
            raise ValueError(
                f"A key's versions must be at least a second apart, but {table.name} has one from "
                f"{earlier} and one from {later}. Give all rows of a list the same {column[0]!r}"
            )
        if log.clock is None and len(versions) == len(self):
            return self, key  # There is nothing to choose between.
        log.require_clock(f"`{column[0]}` in {table.name}")
        dated = replace(self, versions=versions, cutoffs=table.cutoffs)
        return dated, np.repeat(entry, np.diff(first, append=len(key)))

    def crossed(self, times: np.ndarray) -> tuple[Keys, np.ndarray, np.ndarray]:
        """Return keys that also start a version at each of the ascending `times`, and none before.

        Also return each new key's number among the old keys, and the index of its time in `times`.
        """
        key, time = np.repeat(np.arange(self.n_plain), len(times)), np.tile(times, self.n_plain)
        if self.versions is not None:
            key, time = np.append(key, self.versions.keys), np.append(time, self.versions.times)
        kept = (self.at(key, time) >= 0) & (time >= times[0])
        versions = Timeline.distinct(key[kept], time[kept], self.n_plain)[0]
        place = times.searchsorted(versions.times, "right") - 1
        return replace(self, versions=versions), self.at(versions.keys, versions.times), place


def version_column(table: Table, log: LogTable) -> list[str]:
    """Return `[VALID_FROM]` if that column dates the table's versions, or else an empty list.

    If the log has the column too, it is a key like any other.
    """
    is_dated = VALID_FROM in table.header and (table.cutoffs or not log.is_key(VALID_FROM))
    return [VALID_FROM] if is_dated else []


def refuse_duplicates(table: Table, key: np.ndarray, names: Sequence[str], keys: Keys) -> None:
    what = "a duplicate of an earlier row's key" + (SAME_INSTANT if keys.versions else "")
    table.refuse(pd.Index(key).duplicated(), names, what)


def _paired(key: np.ndarray, code: np.ndarray, size: int) -> np.ndarray:
    return np.where((code < 0) | (key < 0), -1, key.astype(np.int64) * size + code)
