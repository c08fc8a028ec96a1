"""A ranked list of items for each key."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics import ragged
from ..numerics.categories import changes
from ..numerics.threads import for_blocks, slices

SORTED_AT_ONCE = 2**17
REPEATED, TIED = 1, 2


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
        """Rank rows `rows[starts[k]:starts[k + 1]]` of the arrays as list k, by descending `merit`.

        A tie goes to the lower item number. Returns the lists, and each row's flags: `REPEATED` if
        an earlier row of its list has the same item, and `TIED` if one has the same merit.
        """
        rank_type = np.uint16 if np.diff(starts).max(initial=0) <= 2**16 else np.int32
        lists = cls(
            starts,
            np.empty(len(rows), np.int32),
            np.empty(len(rows), rank_type),
            None if scores is None else np.empty(len(rows), np.float32),
        )
        flags = np.zeros(len(items), np.uint8)

        def sort(block: slice) -> None:
            span = slice(starts[block.start], starts[block.stop])
            firsts = starts[block.start : block.stop + 1] - span.start
            row, item = _by_item(firsts, rows[span], items[rows[span]])
            order = ragged.best_places(firsts, item, merit[row], len(row))
            ranks = np.arange(len(row)) - np.repeat(firsts[:-1], np.diff(firsts))
            lists.items[span], lists.ranks[span][order] = item, ranks
            if scores is not None and lists.scores is not None:
                lists.scores[span] = scores[row]
            flags[_later_equals(row, item, ranks)] |= REPEATED
            flags[_later_equals(row[order], merit[row[order]], ranks)] |= TIED

        for_blocks(len(starts) - 1, _lists_at_once(starts), sort)
        return lists, flags

    @classmethod
    def of_probabilities(cls, probs: sparse.csr_matrix) -> Lists:
        """Rank each row's items of positive probability. Their scores are the logarithms."""
        probs = probs.multiply(probs > 0).tocsr()
        starts = probs.indptr.astype(np.int64)
        rows = np.arange(probs.nnz, dtype=np.int32)
        lists, _ = cls.of(starts, rows, probs.indices.astype(np.int32), probs.data, scores=None)
        return replace(lists, scores=np.log(probs.sorted_indices().data))

    @cached_property
    def ordered(self) -> tuple[np.ndarray, np.ndarray]:
        """`(entries, their items)`, with each list in order of rank instead of item number."""
        entries = np.empty(len(self.items), np.int32)
        for block in slices(len(self.starts) - 1, _lists_at_once(self.starts)):
            starts = self.starts[block.start : block.stop + 1]
            entry = np.arange(starts[0], starts[-1])
            entries[np.repeat(starts[:-1], np.diff(starts)) + self.ranks[entry]] = entry
        return entries, self.items[entries]

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.starts).max())

    def entries(self, key: np.ndarray, item: np.ndarray, n_items: int = 0) -> np.ndarray:
        """Return each item's entry in its key's list, or -1 if it is not listed.

        If every list holds all `n_items`, no search is needed.
        """
        if not len(self.items):
            return np.full(len(key), -1)
        if len(self.items) == n_items * (len(self.starts) - 1):
            return self.starts[key] + item
        start = self.starts[key]
        entry = ragged.bisect(start, self.starts[key + 1], self.items, item) - 1
        return np.where((entry >= start) & (self.items[entry] == item), entry, -1)

    def with_empty(self) -> Lists:
        """Return these lists with an empty one appended."""
        return replace(self, starts=np.append(self.starts, self.starts[-1]))


def _lists_at_once(starts: np.ndarray) -> int:
    """Return how many lists to work on at a time, so that temporary arrays stay small."""
    return SORTED_AT_ONCE * (len(starts) - 1) // max(1, int(starts[-1]))


def _by_item(starts: np.ndarray, rows: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return `rows` and `items`, sorted by item within each list."""
    shape = len(starts) - 1, items.max(initial=0) + 1
    matrix = sparse.csr_matrix((rows.copy(), items, starts), shape)
    matrix.sort_indices()
    return matrix.data, matrix.indices


def _later_equals(rows: np.ndarray, values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return all but the earliest of the `rows` in each run of equal `values` within a list."""
    is_new = (ranks == 0) | changes(values)
    if is_new.all():
        return rows[:0]
    earliest = np.minimum.reduceat(rows, np.flatnonzero(is_new))
    return rows[rows > earliest[is_new.cumsum() - 1]]
