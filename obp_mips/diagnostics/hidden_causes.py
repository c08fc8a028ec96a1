"""Checks of a log with no probabilities, for hidden causes of what was shown.

Its weights assume that the context alone settled what was shown, and that a round could have shown
anything. Rounds of one user, or of one context, that repeat their items far more than others do
refute that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..intervals.interval import Interval
from ..log import Log
from ..numerics.categories import combine

MIN_RATIO, MIN_Z = 3.0, 4.0


def narrow_units(log: Log) -> Iterator[np.ndarray]:
    """Yield each round's user, and then its context, if those keep to a few items of their own."""
    slot = pd.factorize(np.zeros(len(log)) if log.position is None else log.position)[0]
    everyone = np.zeros_like(slot)
    columns = [] if log.context is None else [*np.nan_to_num(log.context).T, *log.words.values()]
    context = combine([everyone, *(pd.factorize(column)[0] for column in columns)])[0]

    def pairs_within(unit: np.ndarray) -> np.ndarray:
        """Count the pairs of rounds in one unit and slot: those with the same item, and all."""
        return np.array([_n_pairs([unit, slot, log.action]), _n_pairs([unit, slot])])

    if log.user is not None:
        ids = np.where(log.user > 0, log.user, np.arange(len(log), dtype=np.uint64))
        user = pd.factorize(ids)[0]
        between_users = pairs_within(context) - pairs_within(combine([user, context])[0])
        if between_users[1] <= 0:  # No two users share a context, so they are set against all.
            between_users = pairs_within(everyone) - pairs_within(user)
        if _repeats_far_more(pairs_within(user), between_users):
            yield user
    if _repeats_far_more(pairs_within(context), pairs_within(everyone)):
        yield context


def _n_pairs(columns: list[np.ndarray]) -> float:
    """Count the pairs of rounds that agree in every column."""
    sizes = np.bincount(combine(columns)[0]).astype(float)
    return sizes @ (sizes - 1) / 2


def _repeats_far_more(observed: np.ndarray, usual: np.ndarray) -> bool:
    """Compare two counts of pairs of rounds, each of those with the same item and of all."""
    n_same, n_pairs = observed
    usual_same, usual_pairs = usual
    expected = n_pairs * usual_same / max(usual_pairs, 1)
    return bool(usual_pairs > 0 and n_same > MIN_RATIO * expected + MIN_Z * math.sqrt(expected + 1))


def unseen_share(unit: np.ndarray, logged: np.ndarray, drawn: np.ndarray) -> float:
    """Return the share of the cells `drawn` for each round that its unit has never `logged`."""
    unit = unit.astype(np.int64) << 32
    return float(np.mean(~np.isin(unit[:, None] | drawn, unit | logged)))


def strength_to_overturn(
    lift: Interval, logged: float, rewards: tuple[float, float], spread: float
) -> float:
    """Return the E-value of the lift's near end (VanderWeele and Ding, 2017).

    A hidden cause must multiply both the chance of being shown and the reward by at least this.
    Rewards that can be negative have no ratio, and use the authors' conversion from their spread.
    """
    near = lift.lower if lift.lower > 0 else min(lift.upper, 0)
    if rewards[0] >= 0 and min(logged, logged + near) > 0:
        ratio = max(1 + near / logged, logged / (logged + near))
    else:
        ratio = math.exp(min(0.91 * abs(near) / (spread or math.inf), 20))
    return ratio + math.sqrt(ratio * (ratio - 1))
