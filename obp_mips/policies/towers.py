"""Scores as dot products of a user's vector and an item's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..numerics.categories import group
from ..numerics.compiling import kernel
from ..numerics.threads import CACHED_NUMBERS, for_blocks, one_blas_thread, slices
from .lists import Lists

SCORED_USERS, SCORED_ITEMS = 128, 2048  # A tile of scores that stays in the cache.


@dataclass(frozen=True)
class Towers:
    """An item that is not `known` has no score.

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
        """By user."""
        counts = self.known.reshape(self.n_versions, -1).sum(axis=1)
        return counts[np.zeros(len(self.users), int) if self.version is None else self.version]

    def with_stranger(self) -> Towers:
        """And one more user, to whom all items are alike."""
        version = None if self.version is None else np.append(self.version, 0)
        return replace(self, users=np.pad(self.users, ((0, 1), (0, 0))), version=version)

    def places(self, key: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The rows of `items` and `known` that these users meet."""
        return item if self.version is None else item + self.version[key] * self.n_items

    def scores(self, key: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The score of each pair of a user's `key` and an `item`."""
        place, scores = self.places(key, item), np.empty(len(key))
        for pairs in slices(len(key), CACHED_NUMBERS // self.users.shape[1]):
            users, items = self.users.take(key[pairs], 0), self.items.take(place[pairs], 0)
            scores[pairs] = np.einsum("ij,ij->i", users, items)
        return scores

    def all_scores(self, key: np.ndarray, temperature: float) -> np.ndarray:
        """`(keys, items)`, over the temperature. An item with no vector has minus infinity."""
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
        """For each version: which of these users go with it, its items, and which are known."""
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
            centered = (items[part][known[part]] - mean for part in slices(len(items), 2**16))
            covariance = sum(block.T @ block for block in centered) / known.sum()
            for rows in (users[part] for part in slices(len(users), 2**16)):
                variance = np.einsum("ij,ij->i", self.users[rows] @ covariance, self.users[rows])
                moments[:, rows] = self.users[rows] @ mean, np.sqrt(np.maximum(variance, 0))
        return moments

    def lists(self, depth: int | np.ndarray, wanted: np.ndarray) -> Lists:
        """The `depth` best items of each `wanted` user. No array is users x items."""
        sizes, users = wanted * np.minimum(depth, self.n_known), np.flatnonzero(wanted)
        starts, dtype = np.append(0, sizes.cumsum()), np.result_type(self.users, self.items)
        best, scores = np.empty(starts[-1], np.int32), np.empty(starts[-1], dtype)

        def visit(users: np.ndarray, items: np.ndarray, numbers: np.ndarray, rows: slice) -> None:
            vectors, size = self.users[users[rows]], sizes[users[rows]]
            kept = np.full((len(vectors), size.max()), -np.inf, dtype)
            chosen, is_wanted = (
                np.zeros(kept.shape, np.int32),
                np.arange(size.max()) < size[:, None],
            )
            for part in slices(len(items), SCORED_ITEMS):
                _keep_best(vectors @ items[part].T, numbers[part], kept, chosen)
            places = (starts[users[rows], None] + np.arange(size.max()))[is_wanted]
            best[places], scores[places] = chosen[is_wanted], kept[is_wanted]

        with one_blas_thread:
            for rows, items, known in self.versions(users):
                chosen = users[rows][np.argsort(sizes[users[rows]], kind="stable")]
                numbers = np.flatnonzero(known).astype(np.int32)
                for_blocks(
                    len(chosen), SCORED_USERS, partial(visit, chosen, items[numbers], numbers)
                )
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
