"""A policy's own scores, or a fallback's, and its best items in each request."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.threads import slices
from ..policies.offer import Offer
from ..policies.ordering import Ordered, best_on_offer
from ..policies.showing import Rule
from .policy import TablePolicy

POOL_DEPTH = 10  # How many of a pool's best items are kept, at least.
RANKED_AT_ONCE = 2**20


@dataclass(frozen=True)
class Tier:
    """`rule` and `epsilon` serve the requests in which these scores come first."""

    scores: TablePolicy
    rule: Rule
    epsilon: float
    n_slots: int = 1
    n_pools: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    @property
    def depth(self) -> int:
        return max(POOL_DEPTH, self.n_slots)

    @cached_property
    def _kept(self) -> _Kept:
        return _Kept(self.n_pools, self.depth)

    def best(self, key: np.ndarray, offer: Offer, pool: np.ndarray | None, most: int) -> Ordered:
        """A log is read several times, and a pool ranked only once if it serves one request."""
        if pool is None or most > self.depth or not len(key):
            return self._best(key, offer, most)
        era = np.zeros(len(key), np.int64) if offer.era is None else offer.era
        asked = np.column_stack([key, era, offer.skipped.stop]).astype(np.int32)
        items, scores, is_known = self._kept.read(pool, asked)
        rows = np.flatnonzero(~is_known)
        for own in (rows[part] for part in slices(len(rows), RANKED_AT_ONCE // offer.width)):
            best, items[own] = self._best(key[own], offer.take(own), self.depth), -1
            places = own[best.owner], best.ranks
            items[places], scores[places] = best.items, best.scores
        self._kept.write(pool[rows], asked[rows], items[rows], scores[rows])
        is_there = items[:, :most] >= 0
        starts = np.append(0, is_there.sum(axis=1).cumsum())
        return Ordered(starts, items[:, :most][is_there], scores[:, :most][is_there].astype(float))

    def _best(self, key: np.ndarray, offer: Offer, most: int) -> Ordered:
        lists, rows = self.scores.favoured, np.flatnonzero(key < len(self.scores.keys))
        assert lists is not None
        if len(rows) == len(key):
            return best_on_offer(lists, self.scores.towers, key, offer, most)
        best = best_on_offer(lists, self.scores.towers, key[rows], offer.take(rows), most)
        return Ordered.of(rows[best.owner], best.items, best.scores, len(key))


class _Kept:
    """For each pool: what was last asked of it, and the answer. Threads share it."""

    def __init__(self, n_pools: int, depth: int) -> None:
        self._asked, self._lock = np.full((n_pools, 3), -1, np.int32), threading.Lock()
        self._items, self._scores = (np.zeros((n_pools, depth), kind) for kind in ("i4", "f4"))

    def read(
        self, pool: np.ndarray, asked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with self._lock:
            items, scores, last = (
                own.take(pool, 0) for own in (self._items, self._scores, self._asked)
            )
        return items, scores, (last == asked).all(axis=1)

    def write(
        self, pool: np.ndarray, asked: np.ndarray, items: np.ndarray, scores: np.ndarray
    ) -> None:
        with self._lock:
            self._asked[pool], self._items[pool], self._scores[pool] = asked, items, scores
