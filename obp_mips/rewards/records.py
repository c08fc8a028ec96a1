"""What the log says of each item as a whole."""

from __future__ import annotations

import numpy as np

from ..log import Log
from .crossfit import N_FOLDS
from .link import Link

RECORD_VARIANCE = 0.3  # The prior variance of an item's own effect.


def precision_of(log: Log, y: np.ndarray, mean: np.ndarray, link: Link) -> float:
    """One over the dispersion, and less if a cluster's residuals of one item agree."""
    squares = np.square(y - mean)
    dispersion = link.dispersion if link.is_logit else max(squares.mean(), 1e-4)
    if log.group is not None and squares.any():
        pair = np.unique(log.action.astype(np.int64) << 16 | log.group, return_inverse=True)[1]
        dispersion *= max(1.0, np.square(np.bincount(pair, y - mean)).sum() / squares.sum())
    return 1 / dispersion


def item_records(
    log: Log, y: np.ndarray, mean: np.ndarray, folds: np.ndarray, link: Link, precision: float
) -> np.ndarray:
    """By fold and item: how far the item's rewards in the other folds exceed `mean`."""
    cell, size = folds.astype(np.int64) * log.n_actions + log.action, N_FOLDS * log.n_actions
    sums = (
        np.bincount(cell, v, size).reshape(N_FOLDS, -1) for v in (y - mean, link.variance(mean))
    )
    excess, information = (precision * (by_fold.sum(axis=0) - by_fold) for by_fold in sums)
    found = excess / (information + 1 / RECORD_VARIANCE)
    return (np.log1p(np.maximum(found, -0.9)) if link.is_logit else found).astype(np.float32)


def usual_propensities(log: Log) -> np.ndarray | None:
    """Each item's propensity if it has only one, and otherwise that of a typical item and round."""
    if log.pscore is None:
        return None
    ordered = np.sort(log.pscore)
    counted = np.cumsum(1 / ordered)
    typical = np.full(log.n_actions, ordered[np.searchsorted(counted, counted[-1] / 2)])
    own = typical.copy()
    own[log.action] = log.pscore
    return own if np.allclose(own[log.action], log.pscore, rtol=0.01, atol=0) else typical
