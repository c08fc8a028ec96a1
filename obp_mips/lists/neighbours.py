"""Does an item do worse, or better, beside one that its user likes?

A neighbour's *appeal* is its user's rate of clicks on it. Under the position-based model, that says
nothing of an item's own clicks once the user, the item and the slot are known. So this is a score
test of appeal in a Poisson regression with an effect for each pair of a user and an item, and for
each slot.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .position import LEVEL

SWEEPS = 8


def neighbour_effect(frame: pd.DataFrame, examination: pd.Series) -> float:
    """Return the share by which a standard deviation of a neighbour's appeal moves clicks.

    It is 0 if chance explains it. `frame` is that of a `ListSample`.
    """
    is_usable = (frame["user"] > 0) & frame["slot"].isin(examination.index)
    frame = frame[is_usable].sort_values(["key", "slot"])
    if not frame["event"].any():
        return 0.0
    clicks = frame["event"].to_numpy(float)
    slot = examination.index.get_indexer(frame["slot"])
    user = pd.factorize(frame["user"])[0]
    pair = pd.factorize(user << 32 | frame["item"].to_numpy())[0]
    unit = user if user.any() else pd.factorize(frame["key"])[0]

    b = examination.to_numpy()[slot]
    pair_clicks, pair_exposure = np.bincount(pair, clicks), np.bincount(pair, b)
    expected = b * (pair_clicks / pair_exposure)[pair]
    appeal = ((pair_clicks + clicks.mean()) / (pair_exposure + 1))[pair]
    is_next = (np.diff(frame["key"]) == 0) & (np.diff(slot) == 1) & (np.diff(pair) != 0)
    above, below = np.append(0, appeal[:-1] * is_next), np.append(appeal[1:] * is_next, 0)

    critical_z = ndtri(1 - LEVEL / 4)
    effects = [0.0]
    for probe in (above, below, above + below):
        spread = np.sqrt(np.cov(probe, aweights=expected, ddof=0))
        residual = _demeaned(probe, expected, (slot, pair))
        scores = np.bincount(unit, residual * (clicks - expected))
        information = expected @ residual**2
        if information > 1e-6 and abs(scores.sum()) > critical_z * np.sqrt(scores @ scores):
            effects.append(abs(scores.sum()) / information * spread)
    return float(max(effects))


def _demeaned(
    values: np.ndarray, weights: np.ndarray, groupings: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Remove fixed effects, by subtracting each grouping's weighted means in turn."""
    for group in groupings * SWEEPS:
        totals = np.bincount(group, weights)
        means = np.bincount(group, weights * values) / np.where(totals, totals, 1)
        values = values - means[group]
    return values
