"""An as-of join, as one sorted search."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .categories import group
from .threads import kernel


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
        return _latest(self.starts, self.times, key, np.ascontiguousarray(time))


def changes(values: np.ndarray) -> np.ndarray:
    """Whether each starts a run of equal values."""
    return np.append(True, values[1:] != values[:-1])[: len(values)]


@kernel
def _latest(starts: np.ndarray, times: np.ndarray, key: np.ndarray, time: np.ndarray) -> np.ndarray:
    out = np.full(len(key), -1, np.int32)
    for i in range(len(key)):
        if key[i] >= 0:
            low, size = starts[key[i]], starts[key[i] + 1] - starts[key[i]]
            while size > 1:
                half = size // 2
                low += half * (times[low + half] <= time[i])
                size -= half
            if size and times[low] <= time[i]:
                out[i] = low
    return out
