"""A recommender's ranks and scores in each round, including those of items that it never shows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics import ragged
from .eligible import Eligible
from .lists import Lists
from .towers import Towers


@dataclass(frozen=True)
class Ranking:
    """Ranked lists, and which of them applies in each round.

    `key` is each round's user or other key, which selects its list and any factors. `eligible` says
    which items a round cannot show. Factors that rank a pool have a list for each request instead:
    `list_of_round` then selects it, and every list was cut at `depth`.
    """

    lists: Lists
    towers: Towers | None
    key: np.ndarray
    eligible: Eligible | None = None
    list_of_round: np.ndarray | None = None
    depth: int = 0

    @property
    def longest(self) -> int:
        return self.depth or self.lists.longest

    @property
    def _list(self) -> np.ndarray:
        return self.key if self.list_of_round is None else self.list_of_round

    def take(self, rows: np.ndarray | slice) -> Ranking:
        eligible = None if self.eligible is None else self.eligible.take(rows)
        list_of_round = None if self.list_of_round is None else self.list_of_round[rows]
        return replace(self, key=self.key[rows], eligible=eligible, list_of_round=list_of_round)

    def ranks(self, actions: np.ndarray) -> np.ndarray:
        """Return each item's rank from 0, or -1 if it is not in the list or is not eligible."""
        entry = self.lists.entries(np.repeat(self._list, actions.shape[1]), actions.ravel())
        ranks = np.full(len(entry), -1, np.int32)
        ranks[entry >= 0] = self.lists.ranks[entry[entry >= 0]]
        ranks = ranks.reshape(actions.shape)
        return ranks if self.eligible is None else np.where(self.eligible.lacks(actions), -1, ranks)

    def best(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each round's `depth` best items, and a mask of the places that hold one."""
        lists = self.lists
        keys, key_of_round = np.unique(self._list, return_inverse=True)
        row, entry = ragged.entries(lists.starts[keys], lists.starts[keys + 1])
        is_best = lists.ranks[entry] < depth
        items = np.full((len(keys), min(depth, self.longest)), -1, np.int32)
        items[row[is_best], lists.ranks[entry[is_best]]] = lists.items[entry[is_best]]
        items = items[key_of_round]
        is_there = items >= 0
        items = np.maximum(items, 0)
        if self.eligible is not None:
            is_there &= ~self.eligible.lacks(items)
        return items, is_there
