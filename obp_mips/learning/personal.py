"""A user's history, as further dimensions of the two towers.

The similarity is a dot product already, with a block of dimensions for each fold of the users.

A repeat is not, unless each item has a dimension of its own. Where items are too many, each has a
random code, and a user gets the shortest vector that scores their own best few rightly. That
also moves the other items a little: by about the slope times the root of those few over the width.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.preprocessing import normalize

from ..numerics.threads import slices
from ..policies.eligible import ItemSets
from ..policies.towers import Towers
from ..rewards.crossfit import N_FOLDS
from ..rewards.history import MAX_RECALLED, Histories, Past

MIN_WIDTH, MAX_WIDTH = 32, 256  # The number of dimensions in a code.
MAX_NUMBERS = 2**25  # The size of all users' and items' codes together.
WIDTH_PER_ITEM = 32  # A code has this many dimensions for each item that it scores rightly.


@dataclass(frozen=True)
class Personal:
    """The users' histories, and the slopes of the two columns of `Past`."""

    histories: Histories
    repeat: float
    similarity: float

    def added_to(self, towers: Towers, user: np.ndarray) -> Towers:
        """Return the towers with the histories' dimensions. `user` has each user's hash."""
        past = self.histories.at_end(user)
        if self.similarity:
            blocks = np.eye(N_FOLDS)[past.fold][:, :, None] * past.tastes[:, None] * self.similarity
            liked = np.hstack([*self.histories.vectors])
            towers = self._widened(towers, blocks.reshape(len(user), -1), liked)
        if self.repeat:
            towers = self._widened(towers, *self._repeats(towers, past))
        return towers

    def _widened(self, towers: Towers, users: np.ndarray, liked: np.ndarray) -> Towers:
        """Append dimensions to the towers. Items that are not among the `liked` get zeros."""
        items = np.zeros((len(towers.items), liked.shape[1]), np.float32)
        items[self.histories.items] = liked
        users = np.hstack([towers.users, users.astype(np.float32)])
        return Towers(users, np.hstack([towers.items, items]), towers.known)

    def _repeats(self, towers: Towers, past: Past) -> tuple[np.ndarray, np.ndarray]:
        """Return the users' and the liked items' vectors, whose dot product scores a repeat."""
        histories = self.histories
        n_users, n_liked = len(towers.users), len(histories.items)
        n_vectors = histories.n_users + len(towers.items)
        width = int(np.clip(MAX_NUMBERS // n_vectors, MIN_WIDTH, MAX_WIDTH))
        user, place = _recent_likes(past)
        if n_liked <= width:
            users = np.zeros((n_users, n_liked), np.float32)
            users[user, place] = self.repeat
            return users, np.eye(n_liked)

        n_best = width // WIDTH_PER_ITEM
        scores = pd.Series(towers.scores(user, histories.items[place]))
        rank = scores.groupby(user).rank("first", ascending=False).to_numpy(int) - 1
        is_best = rank < n_best
        best = np.full((n_users, n_best), -1)
        best[user[is_best], rank[is_best]] = place[is_best]

        codes = normalize(np.random.default_rng(0).normal(size=(n_liked, width)))
        users = np.zeros((n_users, width), np.float32)
        for rows in slices(n_users, 2**12):
            users[rows] = self.repeat * _shortest_vectors(codes, best[rows])
        return users, codes


def _recent_likes(past: Past) -> np.ndarray:
    """Return two rows, of users and of places, with each of a user's recent liked items once."""
    start = np.maximum(past.start, past.stop - MAX_RECALLED)
    user, place = ItemSets(start, past.stop, past.histories.liked).pairs()
    return pd.DataFrame({"user": user, "place": place}).drop_duplicates().to_numpy().T


def _shortest_vectors(codes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the shortest vector whose dot product is 1 with the code of each of a row's `places`.

    A place of -1 is padding.
    """
    is_item = places[:, :, None] >= 0
    wanted = codes[places] * is_item
    grams = wanted @ wanted.transpose(0, 2, 1) + np.eye(places.shape[1]) * ~is_item
    return (np.linalg.solve(grams, is_item.astype(float)) * wanted).sum(axis=1)
