"""Intervals from merged scores: for a value, a lift and a difference, by round or by cluster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.interval import Interval, Point, difference, interval, t_quantile
from ..inference.tally import REWARD
from ..moments import Moments
from .scoring import N_LINEAR, Key, Scores


@dataclass(frozen=True)
class Reading:
    key: Key
    gradient: np.ndarray
    interval: Interval


class Spread:
    def __init__(self, scores: Scores, alpha: float, names: Sequence[str]) -> None:
        self._scores, self._alpha, self._names = scores, alpha, list(names)
        self._any_key, tally = next(iter(scores.tallies.items()))
        self.n_rounds = tally.count
        self.n_units = int(np.count_nonzero(scores.groups[None])) if scores.groups else tally.count

    def _moments(self, *keys: Key) -> Moments:
        """Of each key's linear columns in turn."""
        scores = self._scores
        if scores.groups:
            return Moments.of_groups(
                np.vstack([scores.groups[k] for k in keys]), scores.groups[None]
            )
        if len(set(keys)) == 1:
            return scores.tallies[keys[0]].moments.select([*range(N_LINEAR)] * len(keys))
        assert scores.joint is not None
        starts = (N_LINEAR * self._names.index(name) for name, _ in keys)
        return scores.joint.select([start + i for start in starts for i in range(N_LINEAR)])

    def read(self, key: Key, self_normalized: bool) -> Reading:
        """Nothing is shrunk here: that would undo the cancellation that a paired lift relies on."""
        tally = self._scores.tallies[key]
        point = Point.of(tally, self_normalized)
        gradient = point.gradient[:N_LINEAR]
        std_error = self._moments(key).std_error(gradient)
        return Reading(key, gradient, interval(tally, point, self._alpha, std_error, self.n_units))

    def logged(self) -> Reading:
        """The logging policy's own value: the mean reward, with Student's interval."""
        gradient, moments = np.eye(N_LINEAR)[REWARD], self._moments(self._any_key)
        value, std_error = float(moments.mean[REWARD]), moments.std_error(gradient)
        margin = t_quantile(self._alpha, self.n_units) * std_error if self.n_units > 1 else math.inf
        return Reading(
            self._any_key, gradient, Interval(value, value - margin, value + margin, std_error)
        )

    def lift(self, reading: Reading) -> Interval:
        return self.difference(reading, replace(self.logged(), key=reading.key))

    def difference(self, first: Reading, second: Reading) -> Interval:
        gradient = np.concatenate([first.gradient, -second.gradient])
        std_error = self._moments(first.key, second.key).std_error(gradient)
        if not math.isfinite(first.interval.lower + second.interval.lower):
            std_error = math.inf
        return difference(first.interval, second.interval, std_error)
