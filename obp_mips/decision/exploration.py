"""What a ranked candidate would earn with more or less exploration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inference.interval import Interval

EPSILONS = (0.0, 0.05, 0.1, 0.15, 0.2)


@dataclass(frozen=True)
class Exploration:
    """A value is linear in epsilon, so that at the candidate's own and that of `uniform` fix it."""

    epsilon: float
    uniform: Interval
    bounds: tuple[float, float]  # Of the rewards.

    def curve(self, own: Interval) -> tuple[tuple[float, Interval], ...]:
        return tuple((epsilon, self._at(epsilon, own)) for epsilon in EPSILONS)

    def _at(self, epsilon: float, own: Interval) -> Interval:
        """Margins add in full, which holds however the two errors are related."""
        kept = (1 - epsilon) / (1 - self.epsilon)
        first = own.times(kept)
        second = self.uniform.times(1 - kept) if kept != 1 else Interval(0, 0, 0, 0)
        low, high = sorted([second.lower, second.upper])
        std_error = first.std_error + abs(second.std_error)
        found = [first.value + second.value, first.lower + low, first.upper + high]
        value, lower, upper = np.clip(found, *self.bounds).tolist()
        return Interval(value, lower, upper, std_error)
