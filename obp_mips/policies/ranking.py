"""What a recommender thinks of the items, beyond those that it shows: its ranks and scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.threads import kernel
from .lists import Lists
from .skipping import Skipped
from .towers import Towers


@dataclass(frozen=True)
class Ranking:
    """A recommender's lists and any factors, with each round's key and what it passes over."""

    lists: Lists
    towers: Towers | None
    key: np.ndarray
    skipped: Skipped | None = None

    def take(self, rows: np.ndarray | slice) -> Ranking:
        return replace(self, key=self.key[rows], skipped=self.skipped and self.skipped.take(rows))

    def ranks(self, actions: np.ndarray) -> np.ndarray:
        """From 0, in the whole list, or -1 for an item that it lacks or that is passed over."""
        entry = self.lists.entries(np.repeat(self.key, actions.shape[1]), actions.ravel())
        ranks = np.where(entry >= 0, self.lists.ranks[entry].astype(np.int32), -1)
        ranks = ranks.reshape(actions.shape)
        return np.where(self.skipped.holds(actions), -1, ranks) if self.skipped else ranks

    def best(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Each round's items of the first ranks, in order, and which of those places are filled."""
        lists, (keys, own) = self.lists, np.unique(self.key, return_inverse=True)
        items = _best(lists.starts, lists.items, lists.ranks, keys, min(depth, lists.longest))[own]
        is_there, items = items >= 0, np.maximum(items, 0)
        return items, is_there & ~self.skipped.holds(items) if self.skipped else is_there


@kernel
def _best(
    starts: np.ndarray, items: np.ndarray, ranks: np.ndarray, keys: np.ndarray, depth: int
) -> np.ndarray:
    out = np.full((len(keys), depth), -1, np.int32)
    for i in range(len(keys)):
        for entry in range(starts[keys[i]], starts[keys[i] + 1]):
            if ranks[entry] < depth:
                out[i, ranks[entry]] = items[entry]
    return out
