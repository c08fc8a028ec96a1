"""The scale on which effects add up: log-odds for clicks and zero-heavy amounts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

MIN_ZERO_SHARE = 0.3
LEAST_DISPERSION = 1e-4  # A model that fits exactly would otherwise have infinite precision.
TINY = 1e-9


@dataclass(frozen=True)
class Link:
    """A reward is `origin + unit * y`, and y has variance `dispersion * variance(mean)`.

    With `is_logit`, y is a share of the largest reward. For a rare amount the log-odds of that
    are its logarithm, and no prediction can exceed what was seen. Otherwise y has a standard
    deviation of 2, at which an effect of 1 is about as easy to see as one of 1 in log-odds.
    """

    is_logit: bool
    origin: float
    unit: float
    dispersion: float

    @classmethod
    def of(cls, reward: np.ndarray, weights: np.ndarray | None = None) -> Link:
        """It is the same, but for `origin` and `unit`, whatever unit the reward is in."""
        low, high, zeros = reward.min(), reward.max(), reward == 0
        mean, share = (np.average(values, weights=weights) for values in (reward, zeros))
        variance = np.average(np.square(reward - mean), weights=weights)
        if low < 0 or (share < MIN_ZERO_SHARE and not (zeros | (reward == high)).all()):
            return cls(False, mean, np.sqrt(variance) / 2 or abs(high), 4.0)
        unit = high or 1.0
        dispersion = variance / (mean * (unit - mean)) if low < high else 1.0
        return cls(True, 0.0, unit, dispersion)

    def scaled(self, reward: Any) -> Any:
        return (reward - self.origin) / self.unit

    def reward(self, eta: Any) -> Any:
        return self.origin + self.unit * self.mean(eta)

    def mean(self, eta: Any) -> Any:
        return expit(eta) if self.is_logit else eta

    def eta(self, mean: Any) -> Any:
        return logit(np.clip(mean, TINY, 1 - TINY)) if self.is_logit else mean

    def variance(self, mean: Any) -> Any:
        return mean * (1 - mean) if self.is_logit else np.ones_like(mean)

    def log_likelihood(self, y: Any, eta: Any) -> Any:
        """Up to a constant, at a dispersion of 1."""
        return y * eta - np.logaddexp(0, eta) if self.is_logit else -np.square(y - eta) / 2
