"""The position-based model: a click is a slot's examination b_k times the item's relevance.

An item that was logged in any slot then informs them all, with the weight

w(x, a) = sum_k b_k pi(a|x, k) / sum_k b_k pi_0(a|x, k)

b is fitted to where the clicks on one user's item fell, whatever its relevance: see `Allocation`.
The item may have been in several slots by the logging policy's own chance, or by `Moves` between
requests. No reward model is involved, so a poor one cannot fail the check of the model.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..log import Log
from ..policies import Policy
from .allocation import Allocation
from .moves import Moves

LEVEL = 0.01
MAX_SLOTS = 50

UNSEEN = "the log shows too few clicked items in more than one slot to compare the slots"
UNEVEN = "some items gain more from a good slot than others do"
CONTRADICTED = "the log contradicts the `slot_weights` given"


@dataclass(frozen=True)
class SlotWeights:
    """For the slots that inform each other.

    Attributes
    ----------
    frequencies, examination
        By slot: the share of lists that have it, and b, which averages 1 over their rounds.
    variances
        By target: what estimating b adds to the variance of its value.
    is_from_moves
        Whether b rests on items that moved between requests.
    """

    frequencies: pd.Series
    examination: pd.Series
    variances: Mapping[str, float]
    is_from_moves: bool = False

    @property
    def shares(self) -> dict[int, float]:
        return dict(self.frequencies * self.examination / self.frequencies.sum())

    def exposure(self, log: Log) -> np.ndarray:
        return self.examination.reindex(log.slot, fill_value=1.0).to_numpy()


def fit_slots(
    log: Log,
    logging: Policy,
    tilt: np.ndarray,
    targets: Mapping[str, Policy],
    frequencies: pd.Series,
    moves: Moves | None,
    given: Sequence[float] | None,
) -> SlotWeights | str:
    """The slots' weights, or why the model cannot be used.

    `log` is a sample, which looks as if `logging` had made it once its rounds are weighted by `tilt`.
    """
    frequencies, n_rounds = frequencies.iloc[:MAX_SLOTS], len(log)
    slots = list(frequencies.index)
    log, tilt = log.take(rows := np.flatnonzero(np.isin(np.asarray(log.slot), slots))), tilt[rows]
    commonest = int(
        np.argmax(np.count_nonzero(log.all_rewards, axis=1))
    )  # It shows the slots best.
    log, tilt = log.take(rows := np.flatnonzero(np.any(log.all_rewards, axis=0))), tilt[rows]
    if not len(log):
        return UNSEEN if given is None else _given(frequencies, given[: len(slots)])
    chances = frequencies.to_numpy()[:, None] * logging.by_slot(log, slots)
    clicked = np.flatnonzero(signal := np.abs(log.all_rewards[commonest]) * tilt)
    sizes, shown = (
        signal[clicked] / signal.max(),
        np.array(slots)[:, None] == log.take(clicked).slot,
    )
    of_clicks = (shown * sizes, chances[:, clicked], sizes**2, log.action[clicked])
    drawn = source = Allocation(*of_clicks, log.take(clicked).group)
    # Moves were not made at random, so they serve only where the draws do not contradict them.
    moved = moves.allocation(slots, commonest) if moves else drawn
    if moved.error < drawn.error and drawn.p_value_of(moved.examination) >= LEVEL:
        source = moved
    if given is None and not source.is_informative:
        return UNSEEN
    b = _given(
        frequencies, source.examination if given is None else given[: len(slots)]
    ).examination.to_numpy()
    shares, base = (frequencies.to_numpy() * b)[:, None], b[:, None] * chances
    covariance = source.covariance * (given is None)
    variances, weights = {}, []
    for name, target in targets.items():
        own = shares * target.by_slot(log, slots)
        weight = own.sum(axis=0) / base.sum(axis=0)
        slopes = (
            (own - weight * base) / base.sum(axis=0) @ (tilt * log.reward) / n_rounds
        )  # In log b.
        variances[name] = float(slopes @ covariance @ slopes)
        weights.append(weight)
    if given is not None and (drawn if drawn.is_informative else source).p_value_of(b) < LEVEL:
        return CONTRADICTED
    p_values = [*source.p_values_by_item()] if source.is_informative else []
    if drawn.is_informative:
        probes = [*map(np.log1p, weights), np.log(base.sum(axis=0))]
        p_values += [drawn.p_value_by(probe[clicked]) for probe in probes]
    if p_values and min(p_values) < LEVEL / len(p_values):
        return UNEVEN
    return SlotWeights(
        frequencies, pd.Series(b, slots), variances, given is None and source is not drawn
    )


def _given(frequencies: pd.Series, b: Sequence[float] | np.ndarray) -> SlotWeights:
    examination = np.asarray(b, float) / np.average(b, weights=frequencies)
    return SlotWeights(frequencies, pd.Series(examination, frequencies.index), {})
