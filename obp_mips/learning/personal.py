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

MIN_WIDTH, MAX_WIDTH, MAX_NUMBERS = 32, 256, 2**25  # Of a code, and of all vectors' codes together.
WIDTH_PER_ITEM = 32


@dataclass(frozen=True)
class Personal:
    """The slopes of the two columns of `Past`."""

    histories: Histories
    repeat: float
    similarity: float

    def added_to(self, towers: Towers, user: np.ndarray) -> Towers:
        """`user` has the hash of each of their users."""
        histories, past = self.histories, self.histories.whole(user)
        if self.similarity:
            blocks = np.eye(N_FOLDS)[past.fold][:, :, None] * past.tastes[:, None] * self.similarity
            towers = self._widened(
                towers, blocks.reshape(len(user), -1), np.hstack([*histories.vectors])
            )
        return self._widened(towers, *self._repeats(towers, past)) if self.repeat else towers

    def _widened(self, towers: Towers, users: np.ndarray, liked: np.ndarray) -> Towers:
        items = np.zeros((len(towers.items), liked.shape[1]), np.float32)
        items[self.histories.items] = liked
        users = np.hstack([towers.users, users.astype(np.float32)])
        return Towers(users, np.hstack([towers.items, items]), towers.known)

    def _repeats(self, towers: Towers, past: Past) -> tuple[np.ndarray, np.ndarray]:
        histories, n_users = self.histories, len(towers.users)
        width = int(
            np.clip(MAX_NUMBERS // (histories.n_users + len(towers.items)), MIN_WIDTH, MAX_WIDTH)
        )
        recent = ItemSets(
            np.maximum(past.start, past.stop - MAX_RECALLED), past.stop, histories.liked
        )
        pairs = pd.DataFrame(
            dict(zip(("user", "place"), recent.pairs(), strict=True))
        ).drop_duplicates()
        user, place = pairs.to_numpy().T
        if len(histories.items) <= width:
            users = np.zeros((n_users, len(histories.items)), np.float32)
            users[user, place] = self.repeat
            return users, np.eye(len(histories.items))

        scores = pd.Series(towers.scores(user, histories.items[place]))
        rank = scores.groupby(user).rank("first", ascending=False).to_numpy(int) - 1
        few = np.full((n_users, most := width // WIDTH_PER_ITEM), -1)
        few[user[rank < most], rank[rank < most]] = place[rank < most]
        codes = normalize(np.random.default_rng(0).normal(size=(len(histories.items), width)))
        users = np.zeros((n_users, width), np.float32)
        for rows in slices(n_users, 2**12):
            is_there = few[rows, :, None] >= 0
            wanted = codes[few[rows]] * is_there
            grams = wanted @ wanted.transpose(0, 2, 1) + np.eye(most) * ~is_there
            users[rows] = self.repeat * (np.linalg.solve(grams, 1.0 * is_there) * wanted).sum(
                axis=1
            )
        return users, codes
