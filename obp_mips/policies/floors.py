"""The floor of a `Shortlist`: the probability that it spreads over many items without listing them.

A floor is exploration in closed form. It lies under the whole catalogue, under each round's pool,
or under the items that are in stock. None of them costs rounds x items.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..numerics import ragged
from ..numerics.sampling import Rows
from ..numerics.timeline import Timeline
from .eligible import ItemSets, Stock


@dataclass(frozen=True)
class Cells:
    """Items grouped by their features: each item's cell, and the cell that each round asks for.

    `summed` turns a table with a column for each item into one with a column for each cell.
    """

    of_item: np.ndarray
    n_cells: int
    of_round: np.ndarray
    summed: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SharedFloor:
    """Round i has row `segment[i]` of `table`, times `share[i]` if there are shares."""

    table: np.ndarray
    segment: np.ndarray
    share: np.ndarray | None = None

    @classmethod
    def of(cls, table: np.ndarray, n_rounds: int, segment: np.ndarray | None = None) -> SharedFloor:
        return cls(table, np.zeros(n_rounds, np.int32) if segment is None else segment)

    def take(self, rows: Rows) -> SharedFloor:
        share = None if self.share is None else self.share[rows]
        return SharedFloor(self.table, self.segment[rows], share)

    def _times_share(self, values: np.ndarray) -> np.ndarray:
        return values if self.share is None else values * self.share[:, None]

    def _look_up(self, table: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if len(table) == 1:
            return self._times_share(table[0].take(columns))
        return self._times_share(table[self.segment[:, None], columns])

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        return self._look_up(self.table, actions)

    def first_above(self, level: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return each round's first item whose entry is above `level`, or `end` if that is earlier.

        The rows of `table` must ascend, as cumulative sums do.
        """
        if self.share is not None:
            level = np.divide(level, self.share, np.full(len(level), np.inf), where=self.share > 0)
        start = self.segment.astype(np.int64) * self.table.shape[1]
        return ragged.bisect(start, start + end, self.table.ravel(), level) - start

    def block(self) -> np.ndarray:
        return self._times_share(self.table[self.segment])

    def spread(self, values: np.ndarray) -> np.ndarray:
        columns = self._times_share(values).T
        by_segment = [np.bincount(self.segment, column, len(self.table)) for column in columns]
        return np.einsum("sa,ks->ak", self.table, by_segment)

    def in_cells(self, cells: Cells) -> np.ndarray:
        return self._look_up(cells.summed(self.table), cells.of_round[:, None])[:, 0]


@dataclass(frozen=True)
class PoolFloor:
    """Round i gives `share[i]` to each item of its pool."""

    pools: ItemSets
    share: np.ndarray
    n_actions: int

    def take(self, rows: Rows) -> PoolFloor:
        return replace(self, pools=self.pools.take(rows), share=self.share[rows])

    def matrix(self) -> sparse.csr_matrix:
        pools = self.pools.packed()
        entries = np.repeat(self.share, pools.counts), pools.items, np.append(0, pools.stop)
        return sparse.csr_matrix(entries, (len(pools), self.n_actions))

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        return self.share[:, None] * self.pools.holds(actions)

    def block(self) -> np.ndarray:
        return self.matrix().toarray()

    def spread(self, values: np.ndarray) -> np.ndarray:
        pools = self.pools
        totals = np.zeros((values.shape[1], self.n_actions))
        for column, total in zip(self.share * values.T, totals, strict=True):
            ragged.add_by_item(pools.start, pools.stop, pools.items, None, column, total)
        return totals.T

    def in_cells(self, cells: Cells) -> np.ndarray:
        pools = self.pools.start, self.pools.stop, self.pools.items
        counts = ragged.matching_sums(*pools, cells.of_round[:, None], labels=cells.of_item)
        return self.share * counts[:, 0]


@dataclass(frozen=True)
class StockFloor:
    """Round i gives `share[i]` to each item that is in stock in its `period`."""

    stock: Stock
    period: np.ndarray
    share: np.ndarray

    def take(self, rows: Rows) -> StockFloor:
        return StockFloor(self.stock, self.period[rows], self.share[rows])

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        return self.share[:, None] * self.stock.has(actions, self.period[:, None])

    def block(self) -> np.ndarray:
        return self.probabilities(np.arange(len(self.stock.spans)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        by_period = np.zeros((len(self.stock.sizes) + 1, values.shape[1]))
        np.add.at(by_period, self.period + 1, self.share[:, None] * values)
        before = by_period.cumsum(axis=0)
        return before[self.stock.spans[:, 1]] - before[self.stock.spans[:, 0]]

    def in_cells(self, cells: Cells) -> np.ndarray:
        """A cell's items in stock are those that have come, less those that have gone."""

        def count_so_far(periods: np.ndarray) -> np.ndarray:
            timeline = Timeline.of(cells.of_item, periods.astype(np.int64), cells.n_cells)[0]
            latest = timeline.latest(cells.of_round, self.period.astype(np.int64))
            return np.where(latest < 0, 0, latest + 1 - timeline.starts[cells.of_round])

        come, gone = map(count_so_far, self.stock.spans.T)
        return self.share * (come - gone)


Floor = SharedFloor | PoolFloor | StockFloor
