"""The key columns by which a policy or the users' table is joined to the log."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ..log.times import END_OF_TIME, spelled
from ..numerics.categories import combine
from ..numerics.timeline import Timeline
from .labels import as_text, joined
from .read.header import is_index
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .vocabulary import Vocabulary
from .whole import WholeTable

#: Whether a column of this name in another table is a key of the log.
IsKey = Callable[[str], bool]
NO_KEY, NO_VERSION = -1, -2
SAME_INSTANT = " (are two versions valid from the same instant?)"


@dataclass(frozen=True)
class Keys:
    """Numbers the combinations of some key columns, one column at a time.

    With `versions`, a number stands for one version of one combination. Each lasts until the next
    of that combination, or until the next of the `cutoffs`.
    """

    names: tuple[str, ...]
    steps: Sequence[tuple[Vocabulary, Vocabulary]]  # Each column's own values, and those so far.
    versions: Timeline | None = None
    cutoffs: tuple[int, ...] = ()

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array], is_label: Callable[[str], bool] = bool) -> Keys:
        """A row with an empty cell gets no number."""
        key, steps = np.zeros(1, np.int64), []
        for name, column in columns.items():
            own = Vocabulary(column, is_label(name))
            key = _pairs(key, own.find(column), len(own))
            steps.append((own, Vocabulary(pa.array(key, mask=key < 0))))
            key = steps[-1][1].find(pa.array(key))
        return cls(tuple(columns), steps)

    @classmethod
    def of_chunks(cls, table: Table, names: Sequence[str]) -> Keys:
        """For a table that is too long to hold: only each chunk's distinct rows are kept."""
        sizes = []

        def of_chunk(chunk: Chunk, _: int) -> pa.Table:
            plain = {
                n: c if c.type.num_fields == 0 else as_text(c) for n, c in chunk.columns.items()
            }
            rows = distinct_rows(pa.table(plain))
            sizes.append(rows.nbytes)
            check_held(table.name, sum(sizes))
            return rows

        distinct = table.each(names, of_chunk) if names else []
        columns = {
            n: joined([c for t in distinct for c in t[n].chunks] or [pa.nulls(0)]) for n in names
        }
        return cls.of(columns, table.is_label)

    @classmethod
    def of_table(cls, table: WholeTable, names: Sequence[str]) -> tuple[Keys, np.ndarray]:
        """The keys that a table holds, and that of each of its rows."""
        columns = {name: table.ids(name) for name in names}
        keys = cls.of(columns, table.is_label)
        key = keys.find(columns, table.n_rows)
        table.refuse(key < 0, names, "no key")
        return keys, key

    @classmethod
    def of_rows(cls, table: WholeTable, names: Sequence[str]) -> Keys:
        """For a table with one row per key. A key's number is then its row."""
        keys, key = cls.of_table(table, names)
        refuse_duplicates(table, key, names)
        return keys

    def __len__(self) -> int:
        return self.n_plain if self.versions is None else len(self.versions)

    @property
    def n_plain(self) -> int:
        """Without versions."""
        return len(self.steps[-1][1]) if self.steps else 1

    @property
    def without_versions(self) -> Keys:
        return Keys(self.names, self.steps)

    def _codes(self, key: np.ndarray) -> list[np.ndarray]:
        """Of keys without versions, in each column."""
        codes = list[np.ndarray]()
        for own, joint in reversed(self.steps):
            key, code = np.divmod(joint.values.to_numpy()[key], len(own))
            codes.insert(0, code)
        return codes

    def spelled(self, key: int) -> str:
        """Its values, in words."""
        plain = np.array([key]) if self.versions is None else self.versions.keys[[key]]
        columns = zip(self.names, self.steps, self._codes(plain), strict=True)
        words = [f"{name} {own[code[0]]!r}" for name, (own, _), code in columns]
        words += [f"from {spelled(self.versions.times[key])}"] if self.versions else []
        return " ".join(words)

    def apart(self, name: str) -> tuple[pa.Array, np.ndarray]:
        """For each key: its value in one column, and a number for its values in the others."""
        codes, place = self._codes(np.arange(self.n_plain)), self.names.index(name)
        values = self.steps[place][0].values.take(codes.pop(place))
        others = combine([np.zeros(self.n_plain, np.int64), *codes])[0]
        if self.versions is None:
            return values, others
        key = self.versions.keys
        dated = combine([others[key], pd.factorize(self.versions.times)[0]])[0]
        if (
            not self.cutoffs
            and (np.bincount(dated)[dated] != np.bincount(others)[others[key]]).any()
        ):
            raise ValueError(
                f"With `request`, each version of a list must have every {name!r}, but one does not"
            )
        return values.take(key), dated

    def find(
        self, columns: Mapping[str, pa.Array], n_rows: int, time: np.ndarray | None = None
    ) -> np.ndarray:
        """Each row's key as of its `time`, or its latest; or `NO_KEY`, or `NO_VERSION`."""
        key = np.zeros(n_rows, np.int32)
        for i, (name, (own, joint)) in enumerate(zip(self.names, self.steps, strict=True)):
            code = own.find(columns[name])
            key = joint.find(pa.array(_pairs(key, code, len(own)))) if i else code
        return self.at(key, np.broadcast_to(END_OF_TIME, n_rows) if time is None else time)

    def at(self, key: np.ndarray, time: np.ndarray) -> np.ndarray:
        """From keys without versions."""
        if self.versions is None:
            return key
        entry = self.versions.latest(key, time)
        if not self.cutoffs:
            return np.where(
                entry >= 0, entry, np.where(key < 0, NO_KEY, NO_VERSION).astype(np.int32)
            )
        begun = np.take(self.cutoffs, np.searchsorted(self.cutoffs, time, "right") - 1)
        return np.where((entry >= 0) & (self.versions.times[entry] == begun), entry, NO_VERSION)


def distinct_rows(table: pa.Table) -> pa.Table:
    plain = [str(j) for j in range(table.num_columns)]  # Arrow takes a leading dot for a path.
    rows = table.rename_columns(plain).group_by(plain, use_threads=False).aggregate([])
    return rows.rename_columns(table.column_names).combine_chunks()


def refuse_duplicates(
    table: WholeTable, key: np.ndarray, names: Sequence[str], is_dated: bool = False
) -> None:
    what = "a duplicate of an earlier row's key" + SAME_INSTANT * is_dated
    if names or is_dated:
        table.refuse(pd.Index(key).duplicated(), names, what)


def _pairs(key: np.ndarray, code: np.ndarray, size: int) -> np.ndarray:
    return np.where((code < 0) | (key < 0), -1, key.astype(np.int64) * size + code)


def split_header(table: Table, used: Sequence[str], is_key: IsKey) -> tuple[list[str], list[str]]:
    """A table's columns beyond those `used`: the keys of the log, and the others."""
    taken = set(map(table.header.find, used))
    rest = [n for i, n in enumerate(table.header.names) if i not in taken and not is_index(n)]
    return [name for name in rest if is_key(name)], [name for name in rest if not is_key(name)]
