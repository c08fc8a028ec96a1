"""Scores as dot products of a user's vector and an item's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..numerics import ragged
from ..numerics.categories import group
from ..numerics.compiling import kernel
from ..numerics.threads import CACHED_NUMBERS, for_blocks, one_blas_thread, slices
from .lists import Lists

SCORED_USERS, SCORED_ITEMS = 128, 2048  # A tile of scores that stays in the cache.


@dataclass(frozen=True)
class Towers:
    """The vectors of the users and of the items. An item that is not `known` has no score.

    `items` and `known` may hold several versions of the catalogue, one after another. `version`
    then says which of them goes with each row of `users`.
    """

    users: np.ndarray
    items: np.ndarray
    known: np.ndarray
    version: np.ndarray | None = None
    n_versions: int = 1

    @property
    def n_items(self) -> int:
        return len(self.items) // self.n_versions

    @cached_property
    def n_known(self) -> np.ndarray:
        """For each user, the number of items that have a score."""
        counts = self.known.reshape(self.n_versions, -1).sum(axis=1)
        return counts[np.zeros(len(self.users), int) if self.version is None else self.version]

    def with_stranger(self) -> Towers:
        """Return the towers with one more user, for whom every item scores 0."""
        version = None if self.version is None else np.append(self.version, 0)
        return replace(self, users=np.pad(self.users, ((0, 1), (0, 0))), version=version)

    def places(self, key: np.ndarray, item: np.ndarray) -> np.ndarray:
        """Return each item's row of `items` and `known`, in the version that its user meets."""
        return item if self.version is None else item + self.version[key] * self.n_items

    def scores(self, key: np.ndarray, item: np.ndarray) -> np.ndarray:
        """Return the score of each pair of a user's `key` and an `item`."""
        place = self.places(key, item)
        scores = np.empty(len(key))
        for pairs in slices(len(key), CACHED_NUMBERS // self.users.shape[1]):
            users, items = self.users.take(key[pairs], 0), self.items.take(place[pairs], 0)
            scores[pairs] = np.einsum("ij,ij->i", users, items)
        return scores

    def all_scores(self, key: np.ndarray, temperature: float) -> np.ndarray:
        """Return `(keys, items)` scores over the temperature. An unknown item has -inf."""
        users = (self.users[key] / temperature).astype(self.items.dtype, copy=False)
        scores = np.empty((len(users), self.n_items), self.items.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, items, known in self.versions(key):
                if len(rows) == len(users):
                    np.matmul(users, items.T, out=scores)
                else:
                    scores[rows] = users[rows] @ items.T
                if not known.all():
                    scores[np.ix_(rows, np.flatnonzero(~known))] = -np.inf
        return scores

    def versions(self, key: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield, for each version in use, its users' places in `key`, its `items` and `known`."""
        version = np.zeros(len(key), np.int32) if self.version is None else self.version[key]
        members, starts = group(version, self.n_versions)
        for v in np.flatnonzero(np.diff(starts)):
            of_version = slice(v * self.n_items, (v + 1) * self.n_items)
            yield members[starts[v] : starts[v + 1]], self.items[of_version], self.known[of_version]

    @cached_property
    def moments(self) -> np.ndarray:
        """Each user's mean score over the items, and its standard deviation."""
        moments = np.empty((2, len(self.users)))
        for users, items, known in self.versions(np.arange(len(self.users))):
            mean = items.mean(axis=0, dtype=np.float64, where=known[:, None])
            centered = (items[rows][known[rows]] - mean for rows in slices(len(items), 2**16))
            covariance = sum(block.T @ block for block in centered) / known.sum()
            for batch in slices(len(users), 2**16):
                rows = users[batch]
                variance = np.einsum("ij,ij->i", self.users[rows] @ covariance, self.users[rows])
                moments[:, rows] = self.users[rows] @ mean, np.sqrt(np.maximum(variance, 0))
        return moments

    def lists(self, depth: int | np.ndarray, wanted: np.ndarray) -> Lists:
        """Return the `depth` best items of each `wanted` user. No array is users x items."""
        sizes = wanted * np.minimum(depth, self.n_known)
        starts = ragged.offsets(sizes)
        dtype = np.result_type(self.users, self.items)
        best, scores = np.empty(starts[-1], np.int32), np.empty(starts[-1], dtype)

        def rank(users: np.ndarray, items: np.ndarray, numbers: np.ndarray, block: slice) -> None:
            """Fill the lists of `users[block]`, given the known items' vectors and numbers."""
            users = users[block]
            vectors = self.users[users]
            ranks = np.arange(sizes[users].max())
            top_scores = np.full((len(users), len(ranks)), -np.inf, dtype)
            top_items = np.zeros(top_scores.shape, np.int32)
            for tile in slices(len(items), SCORED_ITEMS):
                _keep_best(vectors @ items[tile].T, numbers[tile], top_scores, top_items)
            is_wanted = ranks < sizes[users, None]
            places = (starts[users, None] + ranks)[is_wanted]
            best[places], scores[places] = top_items[is_wanted], top_scores[is_wanted]

        wanted_users = np.flatnonzero(wanted)
        with one_blas_thread:
            for rows, items, known in self.versions(wanted_users):
                users = wanted_users[rows]
                users = users[np.argsort(sizes[users], kind="stable")]
                numbers = np.flatnonzero(known).astype(np.int32)
                for_blocks(len(users), SCORED_USERS, partial(rank, users, items[numbers], numbers))
        return Lists.of(starts, np.arange(len(best), dtype=np.int32), best, scores, scores)[0]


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
