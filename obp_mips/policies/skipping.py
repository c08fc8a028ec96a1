"""The items that a policy passes over in each round, and what it then shows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.threads import kernel


@dataclass(frozen=True)
class Skipped:
    """Round i passes over `items[start[i]:stop[i]]`, which are distinct."""

    start: np.ndarray
    stop: np.ndarray
    items: np.ndarray
    n_actions: int

    def take(self, rows: np.ndarray | slice) -> Skipped:
        return replace(self, start=self.start[rows], stop=self.stop[rows])

    @property
    def counts(self) -> np.ndarray:
        return self.stop - self.start

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each round, once for each of its items, and those items."""
        counts = self.counts
        rounds = np.repeat(np.arange(len(counts)), counts)
        return rounds, self.items[np.arange(len(rounds)) + (self.stop - counts.cumsum())[rounds]]

    def holds(self, actions: np.ndarray) -> np.ndarray:
        """`actions` has a row per round."""
        return _holds(self.start, self.stop, self.items, self.n_actions, actions)

    def passing(
        self, ordered: np.ndarray, begin: np.ndarray, end: np.ndarray, first: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each round's `ordered[begin:end]` less its own items, `most` from the `first` on.

        Returns their places in `ordered`, and where each round's start.
        """
        room = int(np.minimum(end - begin, most).sum())
        own = (self.start, self.stop, self.items, self.n_actions)
        return _passing(*own, ordered, begin, end, first, most, np.empty(room, np.int64))


@kernel
def _holds(
    start: np.ndarray, stop: np.ndarray, items: np.ndarray, n_actions: int, actions: np.ndarray
) -> np.ndarray:
    out, marks = np.empty(actions.shape, np.bool_), np.full(n_actions, -1, np.int32)
    for i in range(len(start)):
        for entry in range(start[i], stop[i]):
            marks[items[entry]] = i
        for j in range(actions.shape[1]):
            out[i, j] = marks[actions[i, j]] == i
    return out


@kernel
def _passing(
    start: np.ndarray,
    stop: np.ndarray,
    items: np.ndarray,
    n_actions: int,
    ordered: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
    first: np.ndarray,
    most: int,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    marks, starts = np.full(n_actions, -1, np.int32), np.zeros(len(start) + 1, np.int64)
    for i in range(len(start)):
        for entry in range(start[i], stop[i]):
            marks[items[entry]] = i
        taken = -first[i]
        for place in range(begin[i], end[i]):
            if marks[ordered[place]] != i:
                if taken >= 0:
                    places[starts[i] + taken] = place
                taken += 1
                if taken == most:
                    break
        starts[i + 1] = starts[i] + max(taken, 0)
    return places[: starts[-1]], starts
