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
        """Choose the link for these rewards. Their unit changes only `origin` and `unit`."""
        low, high = reward.min(), reward.max()
        mean = np.average(reward, weights=weights)
        variance = np.average(np.square(reward - mean), weights=weights)
        is_zero = reward == 0
        has_few_zeros = np.average(is_zero, weights=weights) < MIN_ZERO_SHARE
        if low < 0 or (has_few_zeros and not (is_zero | (reward == high)).all()):
            unit = np.sqrt(variance) / 2 or abs(high)
            return cls(is_logit=False, origin=mean, unit=unit, dispersion=4.0)
        unit = high or 1.0
        dispersion = variance / (mean * (unit - mean)) if low < high else 1.0
        return cls(is_logit=True, origin=0.0, unit=unit, dispersion=dispersion)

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

    def slope(self, eta: Any) -> Any:
        """Return the derivative of `mean` at `eta`, which is also the variance there."""
        return self.variance(self.mean(eta))

    def log_likelihood(self, y: Any, eta: Any) -> Any:
        """Return each round's log likelihood up to a constant, at a dispersion of 1."""
        return y * eta - np.logaddexp(0, eta) if self.is_logit else -np.square(y - eta) / 2
