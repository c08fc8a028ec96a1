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
    """The share by which a neighbour with a standard deviation more appeal moves an item's clicks.

    It is 0 if chance explains it. `frame` is that of a `ListSample`.
    """
    frame = frame[(frame["user"] > 0) & frame["slot"].isin(examination.index)].sort_values(
        ["key", "slot"]
    )
    if not frame["event"].any():
        return 0.0
    clicks, slot = frame["event"].to_numpy(float), examination.index.get_indexer(frame["slot"])
    user, b = pd.factorize(frame["user"])[0], examination.to_numpy()[slot]
    pair = pd.factorize(user << 32 | frame["item"].to_numpy())[0]
    unit = user if user.any() else pd.factorize(frame["key"])[0]
    totals, seen = np.bincount(pair, clicks), np.bincount(pair, b)
    expected = b * (totals / seen)[pair]
    appeal = ((totals + clicks.mean()) / (seen + 1))[pair]
    is_next = (np.diff(frame["key"]) == 0) & (np.diff(slot) == 1) & (np.diff(pair) != 0)
    above, below = np.append(0, appeal[:-1] * is_next), np.append(appeal[1:] * is_next, 0)
    effects = [0.0]
    for probe in (above, below, above + below):
        spread, left = np.sqrt(np.cov(probe, aweights=expected, ddof=0)), probe
        for group in (slot, pair) * SWEEPS:
            weights = np.bincount(group, expected)
            left = (
                left - (np.bincount(group, expected * left) / np.where(weights, weights, 1))[group]
            )
        scores, information = np.bincount(unit, left * (clicks - expected)), expected @ left**2
        if information > 1e-6 and abs(scores.sum()) > ndtri(1 - LEVEL / 4) * np.sqrt(
            scores @ scores
        ):
            effects.append(abs(scores.sum()) / information * spread)
    return float(max(effects))
