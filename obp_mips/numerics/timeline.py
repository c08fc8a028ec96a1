"""An as-of join: for a key and a time, find that key's latest entry up to then."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .categories import changes, group
from .ragged import bisect


@dataclass(frozen=True)
class Timeline:
    """Entries sorted by key and then by time. Key k has `times[starts[k]:starts[k + 1]]`."""

    starts: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, key: np.ndarray, time: np.ndarray, n_keys: int) -> tuple[Timeline, np.ndarray]:
        """Sort rows into a timeline. Also returns the row that each entry came from."""
        by_time = np.argsort(time, kind="stable")
        members, starts = group(key[by_time], n_keys)
        return cls(starts, time[by_time[members]]), by_time[members]

    @classmethod
    def distinct(
        cls, key: np.ndarray, time: np.ndarray, n_keys: int
    ) -> tuple[Timeline, np.ndarray]:
        """As `of`, but equal rows share one entry. Also returns the entry of each row."""
        timeline, rows = cls.of(key, time, n_keys)
        is_new = changes(timeline.keys) | changes(timeline.times)
        n_before = np.append(0, is_new.cumsum())
        entry = np.empty(len(rows), np.int32)
        entry[rows] = n_before[1:] - 1
        return cls(n_before[timeline.starts], timeline.times[is_new]), entry

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def keys(self) -> np.ndarray:
        """The key of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    def latest(self, key: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the last entry of each `key` at or before its `time`, or -1 if there is none.

        A negative key stands for one that is unknown, and has no entries.
        """
        start, stop = self.starts[np.maximum(key, 0)], self.starts[np.maximum(key + 1, 0)]
        after = bisect(start, stop, self.times, np.ascontiguousarray(time))
        return np.where(after > start, after - 1, -1).astype(np.int32)
