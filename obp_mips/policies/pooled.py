"""Exploration among the items of each round's own pool, with no probability stored for each."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics.threads import kernel
from .mixture import Listed, Mixture
from .offer import ItemSets

TRACE = 1e-13  # Of the floor. Rounding can leave that of an item which `own` takes out.


class Pooled(Mixture):
    """Round i gives `floor[i]` to each item of its `pool`, plus what `own` lists, of either sign.

    Scoring a log needs only the methods below. Any other writes the pools out, as `listed`.
    """

    def __init__(self, own: Mixture, pool: ItemSets, floor: np.ndarray) -> None:
        super().__init__(own.name, own.action, own.n_actions)
        self._own, self._pool, self._floor = own, pool, floor

    @cached_property
    def listed(self) -> Listed:
        assert self._own.listed is not None
        pool, shape = self._pool.packed(), (len(self), self.n_actions)
        even = np.repeat(self._floor, pool.counts), pool.items, np.append(0, pool.stop)
        probs = sparse.csr_matrix(even, shape) + self._own.listed.matrix(slice(None), shape[1])
        probs.data *= probs.data > TRACE * np.repeat(self._floor, np.diff(probs.indptr))
        return Listed(probs.indptr[:-1], probs.indptr[1:], probs.indices, probs.data)

    @property
    def single(self) -> None:
        return None

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> Pooled:
        return Pooled(self._own._take(rows, action), self._pool.take(rows), self._floor[rows])

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        floor = self._floor[:, None]
        probs = self._own.probabilities(actions) + floor * self._pool.holds(actions)
        return np.where(probs > TRACE * floor, probs, 0)

    def in_cells(self, cell: np.ndarray, n_cells: int, own: np.ndarray) -> np.ndarray:
        count = _count_in(self._pool.start, self._pool.stop, self._pool.items, cell, own)
        probs = self._own.in_cells(cell, n_cells, own) + self._floor * count
        return np.where(probs > TRACE * self._floor, probs, 0)

    def _summed(self) -> np.ndarray:
        even = np.zeros(self.n_actions)
        _add_floors(self._pool.start, self._pool.stop, self._pool.items, self._floor, even)
        mass = self._own.mass + even
        return np.where(mass > TRACE * even, mass, 0)


@kernel
def _count_in(
    start: np.ndarray, stop: np.ndarray, items: np.ndarray, cell: np.ndarray, own: np.ndarray
) -> np.ndarray:
    counts = np.zeros(len(own))
    for i in range(len(own)):
        count = 0
        for entry in range(np.uint64(start[i]), np.uint64(stop[i])):
            count += cell[np.uint32(items[entry])] == own[i]
        counts[i] = count
    return counts


@kernel
def _add_floors(
    start: np.ndarray, stop: np.ndarray, items: np.ndarray, floor: np.ndarray, mass: np.ndarray
) -> None:
    for i in range(len(floor)):
        for entry in range(np.uint64(start[i]), np.uint64(stop[i] if floor[i] else 0)):
            mass[np.uint32(items[entry])] += floor[i]
