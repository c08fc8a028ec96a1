"""The first form of a policy: a short list of items in each round, on top of a floor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics import ragged
from ..numerics.sampling import Rows
from ..numerics.threads import for_blocks, in_lanes, slices
from . import kernels
from .base import PolicyRows, Values
from .floors import Cells, Floor, PoolFloor, SharedFloor, StockFloor

ROWS_PER_BLOCK = 2**16
MAX_LISTING = 256
ROUNDING = 1e-13  # The share of the floor that can remain where the list takes an item out.


@dataclass(frozen=True)
class Listed:
    """Round i gives `scale * probs[start[i]:stop[i]]` to the same slice of `actions`."""

    start: np.ndarray
    stop: np.ndarray
    actions: np.ndarray
    probs: np.ndarray
    scale: float = 1.0

    @classmethod
    def of(cls, matrix: sparse.csr_matrix, scale: float = 1.0) -> Listed:
        return cls(matrix.indptr[:-1], matrix.indptr[1:], matrix.indices, matrix.data, scale)

    def take(self, rows: Rows) -> Listed:
        return Listed(self.start[rows], self.stop[rows], self.actions, self.probs, self.scale)

    def arguments(self, rows: Rows) -> tuple:
        """Return the fields for these rounds, in the order that kernels take them."""
        return self.start[rows], self.stop[rows], self.actions, self.probs, self.scale

    def probabilities(self, wanted: np.ndarray, cell: np.ndarray | None = None) -> np.ndarray:
        """Return the probability of each entry in a round's row of `wanted`.

        The entries are items or, given each item's `cell`, cells.
        """
        out = np.empty(wanted.shape)

        def fill(rows: slice) -> None:
            lists = self.start[rows], self.stop[rows], self.actions
            out[rows] = self.scale * ragged.matching_sums(*lists, wanted[rows], self.probs, cell)

        for_blocks(len(out), ROWS_PER_BLOCK // 4, fill)
        return out

    def mass(self, n_actions: int) -> np.ndarray:
        """Return each item's probability, summed over the rounds."""

        def work(lane: Iterator[slice]) -> np.ndarray:
            mass = np.zeros(n_actions)
            for rows in lane:
                lists = self.start[rows], self.stop[rows], self.actions
                ragged.add_by_item(*lists, self.probs, np.full(len(lists[0]), self.scale), mass)
            return mass

        return np.sum(in_lanes(len(self.start), ROWS_PER_BLOCK, work), axis=0)

    def matrix(self, n_actions: int) -> sparse.csr_matrix:
        probs = self.scale * ragged.concatenated(self.start, self.stop, self.probs).astype(float)
        actions = ragged.concatenated(self.start, self.stop, self.actions)
        starts = ragged.offsets(self.stop - self.start)
        return sparse.csr_matrix((probs, actions, starts), (len(self.start), n_actions))


class Shortlist(PolicyRows):
    """Each round's distribution is its `listed` probabilities plus its `floor`.

    Either may be absent. A listed probability is negative where it takes an item off the floor.
    """

    def __init__(
        self,
        name: str,
        action: np.ndarray,
        n_actions: int,
        listed: Listed | None = None,
        floor: Floor | None = None,
    ) -> None:
        super().__init__(name, action, n_actions)
        self.listed, self.floor = listed, floor

    @classmethod
    def shared(
        cls, name: str, action: np.ndarray, table: np.ndarray, segment: np.ndarray | None = None
    ) -> Shortlist:
        """Each round follows its `segment`'s row of `table`, by default the only one."""
        return cls(name, action, table.shape[1], floor=SharedFloor.of(table, len(action), segment))

    def _take(self, rows: Rows, action: np.ndarray) -> Shortlist:
        listed = None if self.listed is None else self.listed.take(rows)
        floor = None if self.floor is None else self.floor.take(rows)
        return Shortlist(self.name, action, self.n_actions, listed, floor)

    def _plus_floor(
        self, listed: np.ndarray, of_floor: Callable[[Floor], np.ndarray]
    ) -> np.ndarray:
        """Add the floor's part of some quantity to its `listed` part, in place."""
        if self.floor is None:
            return listed
        floor = of_floor(self.floor)
        listed += floor
        if self.floor.share is not None:
            listed[np.abs(listed) <= ROUNDING * np.abs(floor)] = 0
        return listed

    @property
    def needs_scan(self) -> bool:
        return False

    @cached_property
    def logged(self) -> np.ndarray:
        return self.probabilities(self.action[:, None])[:, 0]

    @cached_property
    def mass(self) -> np.ndarray:
        if self.single is not None:
            return len(self) * self.single
        listed = self.listed.mass(self.n_actions) if self.listed else np.zeros(self.n_actions)
        return self._plus_floor(listed, lambda floor: floor.spread(np.ones((len(self), 1)))[:, 0])

    @property
    def _table(self) -> np.ndarray | None:
        """The floor's distributions, if every round has one of them in full."""
        if isinstance(self.floor, SharedFloor) and self.floor.share is None:
            return self.floor.table
        return None

    @cached_property
    def has_zeros(self) -> bool:
        return self._table is None or not self._table.all()

    @property
    def single(self) -> np.ndarray | None:
        if self.listed is None and self._table is not None and len(self._table) == 1:
            return self._table[0]
        return None

    def block(self, rows: slice) -> np.ndarray:
        listed = np.zeros((len(self.action[rows]), self.n_actions))
        if self.listed:
            self.listed.take(rows).matrix(self.n_actions).toarray(out=listed)
        return self._plus_floor(listed, lambda floor: floor.take(rows).block())

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        probs = self.listed.probabilities(actions) if self.listed else np.zeros(actions.shape)
        return self._plus_floor(probs, lambda floor: floor.probabilities(actions))

    def in_cells(self, cells: Cells) -> np.ndarray:
        """Return the probability of the cell that each round asks for."""
        probs = np.zeros(len(self))
        if self.listed:
            probs = self.listed.probabilities(cells.of_round[:, None], cells.of_item)[:, 0]
        return self._plus_floor(probs, lambda floor: floor.in_cells(cells))

    def spread(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((self.n_actions, values.shape[1]))
        if self.listed:
            for rows in slices(len(self), 16 * ROWS_PER_BLOCK):
                total += self.listed.take(rows).matrix(self.n_actions).T @ values[rows]
        return self._plus_floor(total, lambda floor: floor.spread(values))

    def listing(self) -> sparse.csr_matrix | None:
        if self.listed is None:
            assert isinstance(self.floor, SharedFloor)
            table = sparse.csr_matrix(self.floor.table)
            return table[self.floor.segment] if np.diff(table.indptr).max() <= MAX_LISTING else None
        if isinstance(self.floor, SharedFloor | StockFloor):
            return None
        probs = self.listed.matrix(self.n_actions)
        return probs if self.floor is None else _with_pools(probs, self.floor)

    def summed_by(
        self, group: np.ndarray, count: np.ndarray, n_groups: int
    ) -> sparse.csr_matrix | None:
        """Sum `count` times the distributions by `group`, or return None if that is not sparse."""
        if self.listed is None and isinstance(self.floor, SharedFloor):
            probs, row = sparse.csr_matrix(self.floor.table), self.floor.segment
        elif (probs := self.listing()) is not None:
            row = np.arange(len(self))
        else:
            return None
        return sparse.csr_matrix((1.0 * count, (group, row)), (n_groups, probs.shape[0])) @ probs

    def scaled(self, values: Values) -> PolicyRows:
        if callable(values) or isinstance(self.floor, StockFloor):
            return super().scaled(values)
        if isinstance(self.floor, PoolFloor):
            merged = Shortlist(self.name, self.action, self.n_actions, Listed.of(self.listing()))
            return merged.scaled(values)
        listed = floor = None
        if self.listed is not None:
            listed = Listed.of(self.listed.matrix(self.n_actions))
            listed = replace(listed, probs=listed.probs * values[listed.actions])
        if self.floor is not None:
            floor = replace(self.floor, table=self.floor.table * values)
        return Shortlist(self.name, self.action, self.n_actions, listed, floor)

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        drawn = np.empty(uniforms.shape, np.int32)
        zeros = np.zeros(len(self), np.int64)
        listed = self.listed or Listed(zeros, zeros, actions=zeros[:0], probs=np.zeros(0))
        floor = self.floor
        if isinstance(floor, StockFloor):
            lists = listed.start, listed.stop, listed.actions, listed.probs
            stock = floor.share, floor.stock.spans, floor.stock.sizes, floor.period
            kernels.draw_in_stock(*lists, *stock, uniforms, drawn)
            return drawn
        cdfs = np.cumsum(floor.table, axis=1) if isinstance(floor, SharedFloor) else np.empty(0)

        def draw(rows: slice) -> None:
            probs = listed.take(rows).matrix(self.n_actions)
            cumulative = None
            if isinstance(floor, PoolFloor):
                probs = _with_pools(probs, floor.take(rows))
            elif isinstance(floor, SharedFloor):
                cumulative = replace(floor.take(rows), table=cdfs)
            drawn[rows] = _inverted(probs, uniforms[rows], cumulative)

        for_blocks(len(self), ROWS_PER_BLOCK // 8, draw)
        return drawn


def _with_pools(probs: sparse.csr_matrix, floor: PoolFloor) -> sparse.csr_matrix:
    """Return the listed `probs` plus the floor, with what is left by rounding set to 0."""
    probs.sort_indices()  # The pools are sorted too, so the sum is a merge.
    probs = floor.matrix() + probs
    probs.data *= probs.data > ROUNDING * np.repeat(floor.share, np.diff(probs.indptr))
    return probs


def _inverted(
    probs: sparse.csr_matrix, uniforms: np.ndarray, cumulative: SharedFloor | None = None
) -> np.ndarray:
    """Return the items at which each round's CDF passes its `uniforms`.

    The CDF is that of the listed `probs`, plus a floor whose table holds `cumulative` sums.
    """
    probs.sort_indices()
    start, stop = probs.indptr[:-1], probs.indptr[1:]
    last = probs.shape[1] - 1
    row, _ = ragged.entries(start, stop)
    items = np.append(probs.indices, last)
    running = np.append(0, np.cumsum(probs.data))
    cdf = running[1:] - running[start][row]
    total = running[stop] - running[start]
    if cumulative is not None:
        cdf += cumulative.take(row).probabilities(probs.indices[:, None])[:, 0]
        total += cumulative.probabilities(np.full((len(start), 1), last))[:, 0]
    drawn = np.empty(uniforms.shape, np.int32)
    for j, level in enumerate(np.minimum(uniforms.T, total * (1 - 1e-7))):
        place = ragged.bisect(start, stop, cdf, level)
        drawn[:, j] = np.where(place < stop, items[place], last)
        if cumulative is not None:  # An item before that one may pass it by the floor alone.
            left = level - (running[place] - running[start])
            drawn[:, j] = cumulative.first_above(left, drawn[:, j])
    return drawn
