"""A log with no probabilities: what it shows against their absence being harmless.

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
    """Each round's user, and then its context, if those keep to a few items of their own."""
    slot = pd.factorize(np.zeros(len(log)) if log.position is None else log.position)[0]
    known = [] if log.context is None else [*np.nan_to_num(log.context).T, *log.words.values()]
    context = combine([0 * slot, *(pd.factorize(column)[0] for column in known)])[0]
    if log.user is not None:
        user = pd.factorize(np.where(log.user > 0, log.user, np.arange(len(log), dtype=np.uint64)))[
            0
        ]
        both = combine([user, context])[0]
        # Where no two users share a context, they are set against all others.
        usual = _repeats(log.action, slot, context, both)
        if _exceeds(
            _repeats(log.action, slot, user),
            usual if usual[1] > 0 else _repeats(log.action, slot, 0 * slot, user),
        ):
            yield user
    if _exceeds(_repeats(log.action, slot, context), _repeats(log.action, slot, 0 * slot)):
        yield context


def _repeats(
    action: np.ndarray, slot: np.ndarray, unit: np.ndarray, apart: np.ndarray | None = None
) -> np.ndarray:
    """Pairs of rounds in one slot and unit, but not one of `apart`: with one item, and all."""

    def pairs(values: np.ndarray) -> np.ndarray:
        sizes = (1.0 * np.bincount(combine([values, slot, *more])[0]) for more in ([action], []))
        return np.array([size @ (size - 1) / 2 for size in sizes])

    return pairs(unit) - (0 if apart is None else pairs(apart))


def _exceeds(observed: np.ndarray, usual: np.ndarray) -> bool:
    expected = observed[1] * usual[0] / max(usual[1], 1)
    return bool(
        usual[1] > 0 and observed[0] > MIN_RATIO * expected + MIN_Z * math.sqrt(expected + 1)
    )


def unseen_share(unit: np.ndarray, logged: np.ndarray, drawn: np.ndarray) -> float:
    """Of the cells `drawn` for each round, the share that no round of its unit has `logged`."""
    unit = unit.astype(np.int64) << 32
    return float(np.mean(~np.isin(unit[:, None] | drawn, unit | logged)))


def strength_to_overturn(
    lift: Interval, logged: float, rewards: tuple[float, float], spread: float
) -> float:
    """The E-value of the lift's near end (VanderWeele and Ding, 2017).

    A hidden cause must multiply both the chance of being shown and the reward by at least this.
    Rewards that can be negative have no ratio, and use the authors' conversion from their spread.
    """
    near = lift.lower if lift.lower > 0 else min(lift.upper, 0)
    if rewards[0] >= 0 and min(logged, logged + near) > 0:
        ratio = max(1 + near / logged, logged / (logged + near))
    else:
        ratio = math.exp(min(0.91 * abs(near) / (spread or math.inf), 20))
    return ratio + math.sqrt(ratio * (ratio - 1))
