"""The items that can be shown in each round: those in its pool, in stock, and not skipped."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..numerics import ragged
from ..numerics.compiling import exact_kernel, is_worth_compiling


@dataclass(frozen=True)
class ItemSets:
    """Set i is `items[start[i]:stop[i]]`, which are distinct."""

    start: np.ndarray
    stop: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, items: np.ndarray) -> ItemSets:
        """Of sets that follow each other."""
        return cls(starts[:-1], starts[1:], items)

    @classmethod
    def each(cls, items: np.ndarray, n_sets: int) -> ItemSets:
        """The same items in every set."""
        return cls(np.zeros(n_sets, np.int64), np.full(n_sets, len(items)), items.astype(np.int32))

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: np.ndarray | slice) -> ItemSets:
        return replace(self, start=self.start[rows], stop=self.stop[rows])

    @property
    def counts(self) -> np.ndarray:
        return self.stop - self.start

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each set's number, once for each of its items, and those items."""
        return np.repeat(np.arange(len(self)), self.counts), self.packed().items

    def packed(self) -> ItemSets:
        """A copy in which the sets follow each other."""
        items = ragged.concatenated(self.start, self.stop, self.items)
        return ItemSets.of(ragged.offsets(self.counts), items)

    def holds(self, actions: np.ndarray) -> np.ndarray:
        """`actions` has a row per set."""
        return ragged.matching_sums(self.start, self.stop, self.items, actions) > 0


@dataclass(frozen=True)
class Stock:
    """When each item is available. The times in `changes` cut all time into periods.

    An item is in stock from the first period in its row of `spans`, and gone from the second.
    """

    changes: np.ndarray
    spans: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, end: np.ndarray) -> Stock:
        """From each item's two times."""
        changes, places = np.unique(np.column_stack([first, end]), return_inverse=True)
        return cls(changes, (places.reshape(-1, 2) + 1).astype(np.int32))

    def period(self, time: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.changes, time, "right").astype(np.int32)

    def has(self, action: np.ndarray, period: np.ndarray) -> np.ndarray:
        return (self.spans[action, 0] <= period) & (period < self.spans[action, 1])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of items in stock in each period."""
        come, gone = (np.bincount(ends, minlength=len(self.changes) + 1) for ends in self.spans.T)
        return (come - gone).cumsum()


@dataclass(frozen=True)
class Eligible:
    """Each round's `pool`, or else the catalogue, less what is `skipped` or out of `stock`."""

    n_actions: int
    skipped: ItemSets
    pool: ItemSets | None = None
    stock: Stock | None = None
    period: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.skipped)

    def take(self, rows: np.ndarray | slice) -> Eligible:
        pool = None if self.pool is None else self.pool.take(rows)
        period = None if self.period is None else self.period[rows]
        return replace(self, skipped=self.skipped.take(rows), pool=pool, period=period)

    def lacks(self, actions: np.ndarray) -> np.ndarray:
        """Whether each of a round's `actions` is skipped or out of stock."""
        lacks = self.skipped.holds(actions)
        if self.stock is not None and self.period is not None:
            lacks |= ~self.stock.has(actions, self.period[:, None])
        return lacks

    def left(self, sets: ItemSets, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The first `most` of each round's set that it does not `lack`.

        Returns where each round's start, and their places among the sets' items.
        """
        if not is_worth_compiling(sets.counts.sum()):
            return self._left_by_numpy(sets, most)
        spans = np.empty((0, 2), np.int32) if self.stock is None else self.stock.spans
        period = np.empty(0, np.int32) if self.period is None else self.period
        places, skipped = np.empty(np.minimum(sets.counts, most).sum(), np.int64), self.skipped
        marks = np.full(self.n_actions * bool(len(skipped.items)), -1, np.int32)
        given = (skipped.start, skipped.stop, skipped.items, marks, spans, period, most, places)
        return _left(sets.start, sets.stop, sets.items, *given)

    def _left_by_numpy(self, sets: ItemSets, most: int) -> tuple[np.ndarray, np.ndarray]:
        row, place = ragged.entries(sets.start, sets.stop)
        skipping, skipped = self.skipped.pairs()
        pairs = pd.Index(row * self.n_actions + sets.items[place])
        is_left = ~pairs.isin(skipping * self.n_actions + skipped)
        if self.stock is not None and self.period is not None:
            is_left &= self.stock.has(sets.items[place], self.period[row])
        counts = np.bincount(row[is_left], minlength=len(sets))
        first, kept = ragged.offsets(counts)[:-1], np.minimum(counts, most)
        return ragged.offsets(kept), place[is_left][ragged.entries(first, first + kept)[1]]

    @property
    def _lacks_nothing(self) -> bool:
        return self.stock is None and not len(self.skipped.items)

    @cached_property
    def sets(self) -> ItemSets:
        """Each round's items: all of them, even with no pool."""
        pool = (
            ItemSets.each(np.arange(self.n_actions), len(self)) if self.pool is None else self.pool
        )
        if self._lacks_nothing:
            return pool
        starts, places = self.left(pool, self.n_actions)
        return ItemSets.of(starts, pool.items[places])

    @property
    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each round's `sets` start, if they follow each other, and their items."""
        return np.append(0, self.sets.counts.cumsum()), self.sets.packed().items

    @cached_property
    def passed_over(self) -> sparse.csr_matrix:
        """1 for each item that is in stock, but skipped."""
        unskipped = replace(self, skipped=ItemSets.each(np.empty(0), len(self)))
        starts, places = unskipped.left(self.skipped, self.n_actions)
        entries = np.ones(len(places)), self.skipped.items[places], starts
        return sparse.csr_matrix(entries, (len(self), self.n_actions))

    def barred(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a round and an item that it `lacks`."""
        rounds, items = self.skipped.pairs()
        if self.stock is None or self.period is None:
            return rounds, items
        gone = np.nonzero(~self.stock.has(np.arange(self.n_actions), self.period[:, None]))
        return np.append(rounds, gone[0]), np.append(items, gone[1])

    def sizes_to(self, most: int) -> np.ndarray:
        """`sizes`, or `most` if that is less."""
        if self.pool is None or self._lacks_nothing:
            return np.minimum(self.sizes, most)
        return np.diff(self.left(self.pool, most)[0])

    @property
    def sizes(self) -> np.ndarray:
        if self.pool is not None:
            return self.sets.counts
        in_stock = self.n_actions if self.stock is None else self.stock.sizes[self.period]
        return in_stock - np.diff(self.passed_over.indptr)


@exact_kernel
def _left(
    begin: np.ndarray,
    end: np.ndarray,
    items: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    skipped: np.ndarray,
    marks: np.ndarray,
    spans: np.ndarray,
    period: np.ndarray,
    most: int,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    starts, taken = np.zeros(len(begin) + 1, np.int64), 0
    for i in range(len(begin)):
        for entry in range(start[i], stop[i]):
            marks[skipped[entry]] = i
        for place in range(begin[i], end[i]):
            if taken == starts[i] + most:
                break
            item = items[place]
            if len(spans) and not spans[item, 0] <= period[i] < spans[item, 1]:
                continue
            if start[i] == stop[i] or marks[item] != i:
                places[taken] = place
                taken += 1
        starts[i + 1] = taken
    return starts, places[:taken]
