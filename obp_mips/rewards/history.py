"""What a user liked before a round, as columns for a regression.

A round is *liked* if its reward is above the mean. With H the user's liked rounds before this one:

    activity   = log(1 + |H|)
    repeat     = 1 if the item is among the last 256 of H
    similarity = v(item) . sum of v over H / sqrt(|H|)

v is the item's vector in a truncated SVD of what the users of the other folds liked. So no
reward of a round, or of a later one of its user, is in its columns. Without times, the rounds are
put in a random order, in which a list's slots share a place.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from ..log import Log
from ..log.times import SECOND
from ..numerics.compiling import kernel
from ..numerics.ragged import bisect
from ..numerics.sampling import as_integers, uniforms
from .crossfit import N_FOLDS

RANK = 16
MAX_RECALLED = 256
LIST_TIME = 600 * SECOND  # The slots of one list may be logged one by one, as the user scrolls.


@dataclass(frozen=True)
class Past:
    """Of some rounds: each one's user's fold, and its entries of the `histories`."""

    histories: Histories
    fold: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @property
    def activity(self) -> np.ndarray:
        return np.log1p(self.stop - self.start)

    @property
    def tastes(self) -> np.ndarray:
        """The second factor of the similarity."""
        sums, size = self.histories.sums, np.maximum(self.stop - self.start, 1)
        return (sums[self.stop] - sums[self.start]) / np.sqrt(size)[:, None]

    def columns(self, actions: np.ndarray) -> np.ndarray:
        """The repeat and the similarity of each of a round's `actions`."""
        histories = self.histories
        places, out = histories.place.take(actions), np.zeros((2, *actions.shape))
        _fill(
            self.fold,
            self.start,
            self.stop,
            places,
            histories.liked,
            histories.sums,
            histories.vectors,
            out,
        )
        return out


class Histories:
    """Entries are in the order of the user, and then of time.

    Attributes
    ----------
    items, place
        The items that anyone liked, and each item's place among them, or -1.
    liked
        Each entry's item, by that place.
    vectors, sums
        By fold and place; and their running sums over the entries, from 0.
    """

    def __init__(self, liked: Log, seed: int) -> None:
        user, moment, self._seed = np.asarray(liked.user), _moments(liked), seed
        order = np.lexsort((liked.action, moment, user))
        self._users, first = np.unique(user[order], return_index=True)
        self._starts, self._moments = np.append(first, len(order)), moment[order]
        self.items, self.liked = np.unique(liked.action[order], return_inverse=True)
        self.place = np.full(liked.n_actions, -1, np.int32)
        self.place[self.items] = np.arange(len(self.items))

        shape = self.n_users, len(self.items)
        matrix = sparse.csr_matrix(
            (np.ones(len(order)), self.liked, self._starts), shape, copy=True
        )
        matrix.sum_duplicates()
        folds = self._folds(self._users)
        self.vectors = np.array([_vectors(matrix[folds != fold].sign()) for fold in range(N_FOLDS)])
        liked_vectors = self.vectors[self._folds(user[order]), self.liked]
        self.sums = np.pad(liked_vectors.cumsum(axis=0), ((1, 0), (0, 0)))

    @classmethod
    def of(cls, log: Log, weights: np.ndarray | None, seed: int) -> Histories | None:
        """None unless some user came back after a liked round."""
        if log.user is None:
            return None
        is_liked = (log.reward > np.average(log.reward, weights=weights)) & (log.user != 0)
        if not is_liked.any():
            return None
        histories = cls(log.take(np.flatnonzero(is_liked)), seed)
        return histories if histories.before(log).activity.any() else None

    @property
    def n_users(self) -> int:
        return len(self._users)

    def before(self, log: Log) -> Past:
        lag = LIST_TIME * (log.time is not None and log.request is not None)
        return self._until(np.asarray(log.user), _moments(log) - lag)

    def whole(self, user: np.ndarray) -> Past:
        return self._until(user, np.full(len(user), np.iinfo(np.int64).max))

    def _until(self, user: np.ndarray, moment: np.ndarray) -> Past:
        number = pd.Index(self._users).get_indexer(user)
        start, end = self._starts[number], self._starts[np.where(number < 0, -1, number + 1)]
        return Past(self, self._folds(user), start, bisect(start, end, self._moments, moment - 1))

    def _folds(self, user: np.ndarray) -> np.ndarray:
        return (uniforms(user, self._seed, "folds") * N_FOLDS).astype(np.int64)


def _moments(log: Log) -> np.ndarray:
    if log.time is not None:
        return log.time
    unit = as_integers(log.number) if log.request is None else log.request
    return (uniforms(unit, 0, "order") * 2**53).astype(np.int64)


def _vectors(liked: sparse.csr_matrix) -> np.ndarray:
    """Each user and item counts by the root of its likes. A user with one links no items."""
    liked, vectors = liked[liked.getnnz(axis=1) > 1], np.zeros((liked.shape[1], RANK))
    if len(known := np.flatnonzero(counts := liked.getnnz(axis=0))):
        scaled = normalize(liked)[:, known] @ sparse.diags(counts[known] ** -0.25)
        _, values, right = randomized_svd(scaled, min(RANK, *scaled.shape), random_state=0)
        squares = np.square(found := right.T * values).sum(axis=1, keepdims=True)
        vectors[known, : len(values)] = found / np.sqrt(squares + squares.mean())
    return vectors


@kernel
def _fill(
    fold: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    places: np.ndarray,
    liked: np.ndarray,
    sums: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(places)):
        for j in range(places.shape[1] * (stop[i] > start[i])):
            place, repeats, total = places[i, j], 0, 0.0
            if place >= 0:
                for entry in range(max(start[i], stop[i] - MAX_RECALLED), stop[i]):
                    repeats += liked[entry] == place
                for k in range(sums.shape[1]):
                    total += vectors[fold[i], place, k] * (sums[stop[i], k] - sums[start[i], k])
                out[0, i, j] = min(repeats, 1)
                out[1, i, j] = total / np.sqrt(stop[i] - start[i])
