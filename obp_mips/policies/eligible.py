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
        """Build sets that follow each other: set i is `items[starts[i]:starts[i + 1]]`."""
        return cls(starts[:-1], starts[1:], items)

    @classmethod
    def repeated(cls, items: np.ndarray, n_sets: int) -> ItemSets:
        """Build `n_sets` sets that all hold the same `items`."""
        return cls(np.zeros(n_sets, np.int64), np.full(n_sets, len(items)), items.astype(np.int32))

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: np.ndarray | slice) -> ItemSets:
        return replace(self, start=self.start[rows], stop=self.stop[rows])

    @property
    def counts(self) -> np.ndarray:
        return self.stop - self.start

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two arrays with an entry for each item of each set: the set, and the item."""
        return np.repeat(np.arange(len(self)), self.counts), self.packed().items

    def packed(self) -> ItemSets:
        """Return a copy in which the sets follow each other."""
        items = ragged.concatenated(self.start, self.stop, self.items)
        return ItemSets.of(ragged.offsets(self.counts), items)

    def holds(self, actions: np.ndarray) -> np.ndarray:
        """Return whether set i holds each entry in row i of `actions`."""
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
        """Build it from the time at which each item comes, and the time at which it goes."""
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
        """Return whether each entry in a round's row of `actions` is skipped or out of stock."""
        lacks = self.skipped.holds(actions)
        if self.stock is not None and self.period is not None:
            lacks |= ~self.stock.has(actions, self.period[:, None])
        return lacks

    def left(self, sets: ItemSets, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Find the first `most` items of each round's set that are in stock and not skipped.

        Returns `(starts, places)`: round i keeps `sets.items[places[starts[i]:starts[i + 1]]]`.
        """
        if not is_worth_compiling(sets.counts.sum()):
            return self._left_by_numpy(sets, most)
        spans = np.empty((0, 2), np.int32) if self.stock is None else self.stock.spans
        period = np.empty(0, np.int32) if self.period is None else self.period
        skips = self.skipped.start, self.skipped.stop, self.skipped.items
        marks = np.full(self.n_actions if len(self.skipped.items) else 0, -1, np.int32)
        places = np.empty(np.minimum(sets.counts, most).sum(), np.int64)
        return _left(sets.start, sets.stop, sets.items, *skips, marks, spans, period, most, places)

    def _left_by_numpy(self, sets: ItemSets, most: int) -> tuple[np.ndarray, np.ndarray]:
        row, place = ragged.entries(sets.start, sets.stop)
        skipped_row, skipped_item = self.skipped.pairs()
        pairs = pd.Index(row * self.n_actions + sets.items[place])
        is_left = ~pairs.isin(skipped_row * self.n_actions + skipped_item)
        if self.stock is not None and self.period is not None:
            is_left &= self.stock.has(sets.items[place], self.period[row])
        counts = np.bincount(row[is_left], minlength=len(sets))
        first = ragged.offsets(counts)[:-1]
        n_kept = np.minimum(counts, most)
        _, kept = ragged.entries(first, first + n_kept)
        return ragged.offsets(n_kept), place[is_left][kept]

    @property
    def _lacks_nothing(self) -> bool:
        return self.stock is None and not len(self.skipped.items)

    @cached_property
    def sets(self) -> ItemSets:
        """Each round's eligible items, listed in full even if there is no pool."""
        pool = self.pool
        if pool is None:
            pool = ItemSets.repeated(np.arange(self.n_actions), len(self))
        if self._lacks_nothing:
            return pool
        starts, places = self.left(pool, self.n_actions)
        return ItemSets.of(starts, pool.items[places])

    @property
    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """`(starts, items)`: round i's eligible items are `items[starts[i]:starts[i + 1]]`."""
        return ragged.offsets(self.sets.counts), self.sets.packed().items

    @cached_property
    def passed_over(self) -> sparse.csr_matrix:
        """A matrix of rounds x items, with 1 for each item that is in stock but skipped."""
        unskipped = replace(self, skipped=ItemSets.repeated(np.empty(0), len(self)))
        starts, places = unskipped.left(self.skipped, self.n_actions)
        entries = np.ones(len(places)), self.skipped.items[places], starts
        return sparse.csr_matrix(entries, (len(self), self.n_actions))

    def barred(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `(rounds, items)`: the pairs in which the item is skipped or out of stock."""
        rounds, items = self.skipped.pairs()
        if self.stock is None or self.period is None:
            return rounds, items
        in_stock = self.stock.has(np.arange(self.n_actions), self.period[:, None])
        gone_rounds, gone_items = np.nonzero(~in_stock)
        return np.append(rounds, gone_rounds), np.append(items, gone_items)

    def sizes_to(self, most: int) -> np.ndarray:
        """Return `sizes` capped at `most`, which is faster than counting every item."""
        if self.pool is None or self._lacks_nothing:
            return np.minimum(self.sizes, most)
        return np.diff(self.left(self.pool, most)[0])

    @property
    def sizes(self) -> np.ndarray:
        """The number of eligible items in each round."""
        if self.pool is not None:
            return self.sets.counts
        in_stock = self.n_actions if self.stock is None else self.stock.sizes[self.period]
        return in_stock - np.diff(self.passed_over.indptr)


@exact_kernel
def _left(
    start: np.ndarray,
    stop: np.ndarray,
    items: np.ndarray,
    skip_start: np.ndarray,
    skip_stop: np.ndarray,
    skipped: np.ndarray,
    marks: np.ndarray,
    spans: np.ndarray,
    period: np.ndarray,
    most: int,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Do `Eligible.left` in a loop. `marks[item]` is the last round that skipped the item."""
    starts, n_kept = np.zeros(len(start) + 1, np.int64), 0
    for i in range(len(start)):
        for entry in range(skip_start[i], skip_stop[i]):
            marks[skipped[entry]] = i
        for place in range(start[i], stop[i]):
            if n_kept == starts[i] + most:
                break
            item = items[place]
            if len(spans) and not spans[item, 0] <= period[i] < spans[item, 1]:
                continue
            if skip_start[i] == skip_stop[i] or marks[item] != i:
                places[n_kept] = place
                n_kept += 1
        starts[i + 1] = n_kept
    return starts, places[:n_kept]
