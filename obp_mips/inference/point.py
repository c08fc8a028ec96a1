"""The one formula of all the estimators, as a function of a tally."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .tally import DIRECT, OUTCOME, REWARD, TERM, WEIGHT, Tally


@dataclass(frozen=True)
class Point:
    """V = mean direct + sum w (r - fitted) / n, or with sum w for n if self-normalized.

    `centre` is the value before any shrinkage. The gradient, in the tally's means, and the
    standard error are those of `centre`.
    """

    value: float
    centre: float
    gradient: np.ndarray
    std_error: float
    self_normalized: bool

    @classmethod
    def of(cls, tally: Tally, self_normalized: bool, shrinks: bool = False) -> Point:
        """With no weight to normalize by, the value is arbitrary and its error infinite."""
        mean_weight, direct, term = (tally.mean(column) for column in (WEIGHT, DIRECT, TERM))
        defined = mean_weight > 0 or not self_normalized
        scale = 1 / mean_weight if self_normalized and defined else 1.0
        gradient = np.zeros(len(tally.moments.mean))
        gradient[TERM] = scale
        if self_normalized:
            gradient[WEIGHT] = -term * scale**2
        value = centre = direct + scale * term
        # Only what the weights add is shrunk, so the logging policy's own lift stays paired.
        if shrinks and (added := scale * term - tally.mean(OUTCOME)) and (trust := _trust(tally)):
            # Under a right model this about halves the term's squared error. Under a wrong one,
            # it adds at most a quarter.
            noise = tally.moments.std_error(gradient - np.eye(len(gradient))[OUTCOME])
            value -= added * (1 - added**2 / (added**2 + trust * noise**2))
        gradient[DIRECT] = 1
        std_error = tally.moments.std_error(gradient) if defined else math.inf
        return cls(value, centre, gradient, std_error, self_normalized)


def _trust(tally: Tally) -> float:
    """From 0, if the reward model explains nothing on held-out rounds, to 1 at an R^2 of 0.5."""
    explained = 1 - tally.covariance(OUTCOME, OUTCOME) / (tally.covariance(REWARD, REWARD) or 1)
    return min(1.0, max(0.0, 2 * explained)) ** 2
