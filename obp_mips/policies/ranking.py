"""What a recommender thinks of the items, beyond those that it shows: its ranks and scores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.threads import for_blocks, kernel, one_blas_thread, slices

SCORED_USERS, SCORED_ITEMS = 128, 2048  # A tile of scores that stays in the cache.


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
        narrow = np.uint16 if np.diff(starts).max() <= 2**16 else np.int32
        lists = cls(
            starts,
            np.empty(len(rows), np.int32),
            np.empty(len(rows), narrow),
            None if scores is None else np.empty(len(rows), np.float32),
        )
        flags, given = np.zeros(len(rows), np.uint8), merit if scores is None else scores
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

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.starts).max())

    def best(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The entries of each list's `most` best items, and where each list's begin."""
        sizes = np.minimum(np.diff(self.starts), most)
        return np.flatnonzero(self.ranks <= min(most, self.longest) - 1), np.append(
            0, sizes.cumsum()
        )

    def entries(self, key: np.ndarray, item: np.ndarray) -> np.ndarray:
        """Each item's entry in its key's list, or -1."""
        return _search(self.starts, self.items, key, item)


@dataclass(frozen=True)
class Towers:
    """Scores as dot products. An item that is not `known` has none."""

    users: np.ndarray
    items: np.ndarray
    known: np.ndarray

    def scores(self, key: np.ndarray, item: np.ndarray) -> np.ndarray:
        return _dots(self.users, self.items, key, item)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each user's mean score over the items, and its standard deviation."""
        items = self.items[self.known].astype(np.float64)
        covariance = np.atleast_2d(np.cov(items.T, ddof=0))
        variance = [
            np.einsum("ij,ij->i", self.users[rows] @ covariance, self.users[rows])
            for rows in slices(len(self.users), 2**16)
        ]
        return self.users @ items.mean(axis=0), np.sqrt(np.maximum(np.concatenate(variance), 0))

    def lists(self, depth: int, wanted: np.ndarray) -> Lists:
        """The `depth` best items of each `wanted` user. No array is users x items."""
        users, numbers = np.flatnonzero(wanted), np.flatnonzero(self.known).astype(np.int32)
        items, depth = self.items[numbers], min(depth, len(numbers))
        best = np.zeros((len(users), depth), np.int32)
        scores = np.full(best.shape, -np.inf, np.result_type(self.users, self.items))

        def visit(rows: slice) -> None:
            vectors = self.users[users[rows]]
            for part in slices(len(items), SCORED_ITEMS):
                _keep_best(vectors @ items[part].T, numbers[part], scores[rows], best[rows])

        with one_blas_thread:
            for_blocks(len(users), SCORED_USERS, visit)
        starts, rows = np.append(0, (wanted * depth).cumsum()), np.arange(best.size, dtype=np.int32)
        return Lists.of(starts, rows, best.ravel(), scores.ravel(), scores.ravel())[0]


@dataclass(frozen=True)
class Ranking:
    """A recommender's lists and any factors, with the key of each round of a batch."""

    lists: Lists
    towers: Towers | None
    key: np.ndarray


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
    for k in range(len(starts) - 1):
        first, members = starts[k], rows[starts[k] : starts[k + 1]]
        members = members[np.argsort(items[members], kind="mergesort")]
        order = np.argsort(-merit[members], kind="mergesort")
        for j in range(len(members)):
            out_items[first + j], out_ranks[first + order[j]] = items[members[j]], j
            if len(out_scores):
                out_scores[first + j] = scores[members[j]]
            if j and items[members[j]] == items[members[j - 1]]:
                flags[members[j]] |= 1
            if j and merit[members[order[j]]] == merit[members[order[j - 1]]]:
                flags[max(members[order[j]], members[order[j - 1]])] |= 2


@kernel
def _search(starts: np.ndarray, items: np.ndarray, key: np.ndarray, item: np.ndarray) -> np.ndarray:
    out = np.empty(len(key), np.int64)
    for i in range(len(key)):
        low, size = starts[key[i]], starts[key[i] + 1] - starts[key[i]]
        while size > 1:
            half = size // 2
            low += half * (items[low + half] <= item[i])
            size -= half
        out[i] = low if size and items[low] == item[i] else -1
    return out


@kernel
def _dots(users: np.ndarray, items: np.ndarray, key: np.ndarray, item: np.ndarray) -> np.ndarray:
    out = np.empty(len(key))
    for i in range(len(key)):
        first, second, total = users[key[i]], items[item[i]], 0.0
        for j in range(len(first)):
            total += first[j] * second[j]
        out[i] = total
    return out


@kernel
def _keep_best(tile: np.ndarray, numbers: np.ndarray, scores: np.ndarray, best: np.ndarray) -> None:
    """Merge a tile into each row's descending `scores`. An earlier item wins a tie."""
    last = scores.shape[1] - 1
    for i in range(len(tile)):
        row, kept, items = tile[i], scores[i], best[i]
        floor = kept[last]
        for a in range(len(row)):
            if row[a] > floor:
                j = last
                while j > 0 and kept[j - 1] < row[a]:
                    kept[j], items[j] = kept[j - 1], items[j - 1]
                    j -= 1
                kept[j], items[j] = row[a], numbers[a]
                floor = kept[last]
