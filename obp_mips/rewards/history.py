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
    """For each of some rounds: its user's fold, and the range of `histories` that precedes it."""

    histories: Histories
    fold: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @property
    def activity(self) -> np.ndarray:
        return np.log1p(self.stop - self.start)

    @property
    def tastes(self) -> np.ndarray:
        """The user's factor in the similarity: the sum of v over H / sqrt(|H|)."""
        sums = self.histories.sums
        size = np.maximum(self.stop - self.start, 1)
        return (sums[self.stop] - sums[self.start]) / np.sqrt(size)[:, None]

    def columns(self, actions: np.ndarray) -> np.ndarray:
        """Return the repeat and the similarity of each of a round's `actions`."""
        histories = self.histories
        out = np.zeros((2, *actions.shape))
        _fill_columns(
            self.fold,
            self.start,
            self.stop,
            histories.place.take(actions),
            histories.liked,
            histories.sums,
            histories.vectors,
            out,
        )
        return out


class Histories:
    """All users' liked rounds, with an entry for each, sorted by user and then by time.

    Attributes
    ----------
    items, place
        The items that anyone liked, and each item's place among them, or -1.
    liked
        Each entry's item, by that place.
    vectors, sums
        The items' vectors by fold and place, and their running sums over the entries, from 0.
    """

    def __init__(self, liked: Log, seed: int) -> None:
        self._seed = seed
        user, time = np.asarray(liked.user), _times(liked)
        order = np.lexsort((liked.action, time, user))
        self._users, first = np.unique(user[order], return_index=True)
        self._starts = np.append(first, len(order))
        self._moments = time[order]
        self.items, self.liked = np.unique(liked.action[order], return_inverse=True)
        self.place = np.full(liked.n_actions, -1, np.int32)
        self.place[self.items] = np.arange(len(self.items))

        entries = np.ones(len(order)), self.liked, self._starts
        matrix = sparse.csr_matrix(entries, shape=(self.n_users, len(self.items)), copy=True)
        matrix.sum_duplicates()
        folds = self._folds(self._users)
        self.vectors = np.array([_vectors(matrix[folds != fold].sign()) for fold in range(N_FOLDS)])
        liked_vectors = self.vectors[self._folds(user[order]), self.liked]
        self.sums = np.pad(liked_vectors.cumsum(axis=0), ((1, 0), (0, 0)))

    @classmethod
    def of(cls, log: Log, weights: np.ndarray | None, seed: int) -> Histories | None:
        """Return the log's histories, or None unless some user came back after a liked round."""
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
        """Return what each round's user had liked before that round, or before its list."""
        is_timed_list = log.time is not None and log.request is not None
        lag = LIST_TIME if is_timed_list else 0
        return self._until(np.asarray(log.user), _times(log) - lag)

    def at_end(self, user: np.ndarray) -> Past:
        """Return all that each user has liked."""
        return self._until(user, np.full(len(user), np.iinfo(np.int64).max))

    def _until(self, user: np.ndarray, time: np.ndarray) -> Past:
        number = pd.Index(self._users).get_indexer(user)  # An unknown user gets an empty range.
        start = self._starts[number]
        end = self._starts[np.where(number < 0, -1, number + 1)]
        stop = bisect(start, end, self._moments, time - 1)
        return Past(self, self._folds(user), start, stop)

    def _folds(self, user: np.ndarray) -> np.ndarray:
        return (uniforms(user, self._seed, "folds") * N_FOLDS).astype(np.int64)


def _times(log: Log) -> np.ndarray:
    """Return each round's time or, if there are none, a random one that a list's slots share."""
    if log.time is not None:
        return log.time
    unit = as_integers(log.number) if log.request is None else log.request
    return (uniforms(unit, 0, "order") * 2**53).astype(np.int64)


def _vectors(liked: sparse.csr_matrix) -> np.ndarray:
    """Return each item's vector in a truncated SVD of the users x items matrix of likes.

    Each user and item counts by the root of its likes. A user with one links no items.
    """
    vectors = np.zeros((liked.shape[1], RANK))
    liked = liked[liked.getnnz(axis=1) > 1]
    counts = liked.getnnz(axis=0)
    known = np.flatnonzero(counts)
    if len(known):
        scaled = normalize(liked)[:, known] @ sparse.diags(counts[known] ** -0.25)
        _, values, right = randomized_svd(scaled, min(RANK, *scaled.shape), random_state=0)
        factors = right.T * values
        squares = np.square(factors).sum(axis=1, keepdims=True)
        vectors[known, : len(values)] = factors / np.sqrt(squares + squares.mean())
    return vectors


@kernel
def _fill_columns(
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
