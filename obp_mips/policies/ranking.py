"""What a recommender thinks of the items, beyond those that it shows: its ranks and scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics import ragged
from .eligible import Eligible
from .lists import Lists
from .towers import Towers


@dataclass(frozen=True)
class Ranking:
    """A recommender's lists and any factors, with each round's key and what it cannot show.

    If the lists were made for these rounds, `own` has each one's, and they were cut at `depth`.
    """

    lists: Lists
    towers: Towers | None
    key: np.ndarray
    eligible: Eligible | None = None
    own: np.ndarray | None = None
    depth: int = 0

    @property
    def longest(self) -> int:
        return self.depth or self.lists.longest

    @property
    def _list(self) -> np.ndarray:
        return self.key if self.own is None else self.own

    def take(self, rows: np.ndarray | slice) -> Ranking:
        eligible = None if self.eligible is None else self.eligible.take(rows)
        own = None if self.own is None else self.own[rows]
        return replace(self, key=self.key[rows], eligible=eligible, own=own)

    def ranks(self, actions: np.ndarray) -> np.ndarray:
        """From 0, in the whole list, or -1 for an item that it lacks or that is passed over."""
        entry = self.lists.entries(np.repeat(self._list, actions.shape[1]), actions.ravel())
        ranks = np.full(len(entry), -1, np.int32)
        ranks[entry >= 0] = self.lists.ranks[entry[entry >= 0]]
        ranks = ranks.reshape(actions.shape)
        return ranks if self.eligible is None else np.where(self.eligible.lacks(actions), -1, ranks)

    def best(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Each round's items of the first ranks, in order, and which of those places are filled."""
        lists, (keys, own) = self.lists, np.unique(self._list, return_inverse=True)
        row, entry = ragged.entries(lists.starts[keys], lists.starts[keys + 1])
        is_best = lists.ranks[entry] < depth
        items = np.full((len(keys), min(depth, self.longest)), -1, np.int32)
        items[row[is_best], lists.ranks[entry[is_best]]] = lists.items[entry[is_best]]
        items = items[own]
        is_there, items = items >= 0, np.maximum(items, 0)
        return items, is_there if self.eligible is None else is_there & ~self.eligible.lacks(items)
