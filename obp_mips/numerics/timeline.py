"""An as-of join, as one sorted search."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .categories import changes, group
from .ragged import bisect


@dataclass(frozen=True)
class Timeline:
    """Key k has the entries `starts[k]:starts[k + 1]`, whose `times` ascend."""

    starts: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, key: np.ndarray, time: np.ndarray, n_keys: int) -> tuple[Timeline, np.ndarray]:
        """With an entry for each row, and the row of each entry."""
        by_time = np.argsort(time, kind="stable")
        members, starts = group(key[by_time], n_keys)
        return cls(starts, time[by_time[members]]), by_time[members]

    @classmethod
    def distinct(
        cls, key: np.ndarray, time: np.ndarray, n_keys: int
    ) -> tuple[Timeline, np.ndarray]:
        """With an entry for each pair of a key and a time, and the entry of each row."""
        every, rows = cls.of(key, time, n_keys)
        is_new = changes(every.keys) | changes(every.times)
        entry, n_before = np.empty(len(rows), np.int32), np.append(0, is_new.cumsum())
        entry[rows] = n_before[1:] - 1
        return cls(n_before[every.starts], every.times[is_new]), entry

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def keys(self) -> np.ndarray:
        """Each entry's."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    def latest(self, key: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each key's last entry at or before its time, or -1. A negative key has none."""
        start, stop = self.starts[np.maximum(key, 0)], self.starts[np.maximum(key + 1, 0)]
        after = bisect(start, stop, self.times, np.ascontiguousarray(time))
        return np.where(after > start, after - 1, -1).astype(np.int32)
