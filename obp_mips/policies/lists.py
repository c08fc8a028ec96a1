"""A ranked list of items for each key."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics.sorting import sort_places
from ..numerics.threads import for_blocks, kernel


@dataclass(frozen=True)
class Lists:
    """A ranked list for each key. List k is entries `starts[k]:starts[k + 1]`, by item number."""

    starts: np.ndarray
    items: np.ndarray
    ranks: np.ndarray  # From 0.
    scores: np.ndarray | None

    @classmethod
    def of(
        cls,
        starts: np.ndarray,
        rows: np.ndarray,
        items: np.ndarray,
        merit: np.ndarray,
        scores: np.ndarray | None,
    ) -> tuple[Lists, np.ndarray]:
        """List k is `rows[starts[k]:starts[k + 1]]` of the other arrays, by descending `merit`.

        A tie goes to the lower item number. Also returns, for each row, 1 if it repeats an item of
        its list, plus 2 if it ties with an earlier row.
        """
        narrow = np.uint16 if np.diff(starts).max(initial=0) <= 2**16 else np.int32
        lists = cls(
            starts,
            np.empty(len(rows), np.int32),
            np.empty(len(rows), narrow),
            None if scores is None else np.empty(len(rows), np.float32),
        )
        flags, given = np.zeros(len(items), np.uint8), merit if scores is None else scores
        out = (
            lists.items,
            lists.ranks,
            np.empty(0, np.float32) if scores is None else lists.scores,
        )
        for_blocks(
            len(starts) - 1,
            2**12,
            lambda r: _sort(starts[r.start : r.stop + 1], rows, items, merit, given, *out, flags),
        )
        return lists, flags

    @classmethod
    def of_probabilities(cls, probs: sparse.csr_matrix) -> Lists:
        """Each row's items that have any, with its logarithm as their score."""
        probs = probs.multiply(probs > 0).tocsr()
        rows, starts = np.arange(probs.nnz, dtype=np.int32), probs.indptr.astype(np.int64)
        lists = cls.of(starts, rows, probs.indices.astype(np.int32), probs.data, None)[0]
        return replace(lists, scores=np.log(probs.sorted_indices().data))

    @cached_property
    def ordered(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of each list from its best, and their items."""
        entries = np.empty(len(self.items), np.int32)
        entries[np.repeat(self.starts[:-1], np.diff(self.starts)) + self.ranks] = np.arange(
            len(entries)
        )
        return entries, self.items[entries]

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.starts).max())

    def entries(self, key: np.ndarray, item: np.ndarray, n_items: int = 0) -> np.ndarray:
        """Each item's entry in its key's list, or -1. A list of all `n_items` needs no search."""
        return _search(self.starts, self.items, key, item, n_items)

    def with_empty(self) -> Lists:
        """And one more list, of nothing."""
        return replace(self, starts=np.append(self.starts, self.starts[-1]))


@kernel
def _sort(
    starts: np.ndarray,
    rows: np.ndarray,
    items: np.ndarray,
    merit: np.ndarray,
    scores: np.ndarray,
    out_items: np.ndarray,
    out_ranks: np.ndarray,
    out_scores: np.ndarray,
    flags: np.ndarray,
) -> None:
    longest = 0
    for k in range(len(starts) - 1):
        longest = max(longest, starts[k + 1] - starts[k])
    keys, members, order = (
        np.empty(longest),
        np.empty(longest, np.int64),
        np.empty(longest, np.int64),
    )
    for k in range(len(starts) - 1):
        first, size = starts[k], starts[k + 1] - starts[k]
        for j in range(size):
            keys[j] = items[rows[first + j]]
        sort_places(keys, members, size)
        for j in range(size):
            members[j] = rows[first + members[j]]
            keys[j] = -merit[members[j]]
        sort_places(keys, order, size)
        for j in range(size):
            out_items[first + j], out_ranks[first + order[j]] = items[members[j]], j
            if len(out_scores):
                out_scores[first + j] = scores[members[j]]
            if j and items[members[j]] == items[members[j - 1]]:
                flags[members[j]] |= 1
            if j and keys[order[j]] == keys[order[j - 1]]:
                flags[max(members[order[j]], members[order[j - 1]])] |= 2


@kernel
def _search(
    starts: np.ndarray, items: np.ndarray, key: np.ndarray, item: np.ndarray, n_items: int
) -> np.ndarray:
    """Some binary searches at a time go in step, so that they wait for memory together."""
    out, sizes = np.empty(len(key), np.int64), np.empty(64, np.int64)
    for first in range(0, len(key), len(sizes)):
        count, longest = min(len(sizes), len(key) - first), 0
        for j in range(count):
            i = first + j
            out[i], sizes[j] = starts[key[i]], starts[key[i] + 1] - starts[key[i]]
            if sizes[j] == n_items > 0:
                out[i], sizes[j] = out[i] + item[i], 1
            longest = max(longest, sizes[j])
        while longest > 1:
            longest -= longest // 2
            for j in range(count):
                half = sizes[j] // 2
                if half:
                    out[first + j] += half * (items[out[first + j] + half] <= item[first + j])
                    sizes[j] -= half
        for j in range(count):
            if not sizes[j] or items[out[first + j]] != item[first + j]:
                out[first + j] = -1
    return out
