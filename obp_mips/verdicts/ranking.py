"""Choosing among candidates, by the joint covariance of their lifts.

The one that looks best is partly the luckiest. So each lift's lower end is taken at the level at
which all hold together. A candidate could be the best unless another beats it by more than chance
allows for the largest of its differences (Gupta, 1965; Hsu, 1984).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

N_DRAWS = 10_000


def errors_of(covariance: np.ndarray) -> np.ndarray:
    """Draws of the lifts' errors, with a column for each. The same covariance gives the same."""
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    return np.random.default_rng(0).normal(size=(N_DRAWS, len(root))) @ root


def _largest_z(errors: np.ndarray, tail: float) -> float:
    """Return the z that the largest of the standardized errors exceeds with the chance `tail`.

    The draws are too few for a tail below 1%. So they give the number of independent errors that
    these are worth at 1%, and Bonferroni's bound with that number gives a smaller tail.
    """
    spread = errors.std(axis=0)
    varies = spread > 1e-9 * spread.max()
    if np.count_nonzero(varies) < 2:
        return float(ndtri(1 - tail))
    seen = max(tail, 0.01)
    z = np.quantile((errors[:, varies] / spread[varies]).max(axis=1), 1 - seen)
    n_effective = np.clip(seen / ndtr(-z), 1, np.count_nonzero(varies))
    return float(-ndtri(tail / n_effective))


def simultaneous_level(errors: np.ndarray, alpha: float) -> float:
    """The alpha at which the lifts' lower ends all hold as surely as one does at `alpha`."""
    return min(alpha, 2 * float(ndtr(-_largest_z(errors, alpha / 2))))


def could_be_best(
    errors: np.ndarray, lifts: Sequence[float], leads: np.ndarray, alpha: float
) -> np.ndarray:
    """`leads[j, i]` is the lower end, at `alpha`, of candidate j's lift less that of i."""
    gaps, usual = np.subtract.outer(lifts, lifts), -ndtri(alpha / 2)
    is_kept = np.ones(len(gaps), bool)
    for i in np.flatnonzero((leads > 0).any(axis=0)):
        widening = max(1.0, _largest_z(errors - errors[:, [i]], alpha) / usual)
        is_kept[i] = not (gaps[:, i] - widening * (gaps[:, i] - leads[:, i]) > 0).any()
    return is_kept
