"""Rewards that should have matched a round and did not: what they would do to a lift.

A reward v on a round with the weight w adds (w - 1) v / n. If its round is not known, w is anything
from 0 to the largest weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..alerts import Alert
from ..log import Log
from ..log.lost import LostRewards

Z = 2.0


@dataclass(frozen=True)
class Found:
    """The `rounds` that the `lost` rewards would have gone to, with those as their rewards."""

    lost: LostRewards
    rounds: Log

    @classmethod
    def of(cls, lost: LostRewards, log: Log) -> Found:
        values = lost.placed.reindex(np.asarray(log.number), fill_value=0).to_numpy()
        rows = np.flatnonzero(values)
        rounds = log.take(rows)
        return cls(lost, replace(rounds, reward=values[rows] * rounds.counts, rewards={}))

    def __add__(self, other: Found) -> Found:
        return Found(self.lost, self.rounds + other.rounds)

    def within(self, segments: frozenset[str] | None) -> Found:
        if segments is None:
            return self
        return Found(self.lost, self.rounds.take(self.rounds.rows_in(segments)))

    def alert(self, weights: np.ndarray, heaviest: float, n_rounds: int) -> Alert:
        """Return the loss's warning with its range, given a target's `weights` in the `rounds`."""
        if np.isinf(self.lost.unplaced):
            return self.lost.alert
        changes = (weights - 1) * self.rounds.reward
        noise = Z * np.linalg.norm(changes)
        unplaced = self.lost.unplaced * np.array([-1, max(0, heaviest - 1)])
        ends = changes.sum() + np.array([-noise, noise]) + unplaced
        return self.lost.alert._replace(error=0.0, shifts=tuple(ends / n_rounds))
