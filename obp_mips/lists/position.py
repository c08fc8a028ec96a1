"""The position-based model: a click is a slot's examination b_k times the item's relevance.

An item that was logged in any slot then informs them all, with the weight

w(x, a) = sum_k b_k pi(a|x, k) / sum_k b_k pi_0(a|x, k)     (Li et al., 2018)

b is estimated from the items that the logging policy could have put in either of two neighbouring
slots (Agarwal et al., 2019). Nothing here fits a reward model, so a poor one cannot fail the check.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ..log import Log
from ..numerics.moments import Moments
from ..policies import Policy

LEVEL = 0.01
MIN_EVENTS = 10  # Effective clicks on each side of each pair of slots.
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
    """

    frequencies: pd.Series
    examination: pd.Series
    variances: Mapping[str, float]

    @property
    def shares(self) -> dict[int, float]:
        return dict(self.frequencies * self.examination / self.frequencies.sum())

    def exposure(self, log: Log) -> np.ndarray:
        return self.examination.reindex(log.slot, fill_value=1.0).to_numpy()


def fit_slots(
    log: Log,
    logging: Policy,
    targets: Mapping[str, Policy],
    frequencies: pd.Series,
    given: Sequence[float] | None,
) -> SlotWeights | str:
    """The slots' weights, or why the model cannot be used. `log` is a sample."""
    frequencies, n_rounds = frequencies.iloc[:MAX_SLOTS], len(log)
    slots = list(frequencies.index)
    log = log.take(np.flatnonzero(np.isin(np.asarray(log.slot), slots)))
    pairs = _Pairs(log, slots, logging.by_slot(log, slots))
    if given is None and not pairs.are_informative:
        return UNSEEN
    b = pairs.examination() if given is None else np.asarray(given[: len(slots)], float)
    b = b / np.average(b, weights=frequencies)
    shares = (frequencies.to_numpy() * b)[:, None]
    base = shares * pairs.chances
    covariance = pairs.covariance(b) * (given is None)
    variances, weights = {}, []
    for name, target in targets.items():
        own = shares * target.by_slot(log, slots)
        weight = own.sum(axis=0) / base.sum(axis=0)
        slopes = (own - weight * base) / base.sum(axis=0) @ log.reward / n_rounds  # In log b.
        variances[name] = float(slopes @ covariance @ slopes)
        weights.append(weight)
    if pairs.are_informative:
        if given is not None and pairs.p_value(b, None) < LEVEL:
            return CONTRADICTED
        probes = [
            *map(np.log1p, weights),
            np.log(base.sum(axis=0)),
            _record(log, pairs.signal / b[pairs.place]),
        ]
        found = pairs.examination()
        p_values = [*(pairs.p_value(found, probe) for probe in probes), pairs.items_p_value(found)]
        if min(p_values) < LEVEL / len(p_values):
            return UNEVEN
    return SlotWeights(frequencies, pd.Series(b, slots), variances)


def _record(log: Log, relevance: np.ndarray) -> np.ndarray:
    """Each round's item's mean relevance in its other rounds."""
    sums, counts = np.bincount(log.action, relevance), np.bincount(log.action)
    return (sums[log.action] - relevance + 10 * relevance.mean()) / (counts[log.action] + 9)


class _Pairs:
    """Each pair of neighbouring slots, with its two sides weighted to show the same items.

    `chances` has each round's item's logging probability in each slot.
    """

    def __init__(self, log: Log, slots: Sequence[int], chances: np.ndarray) -> None:
        self._log, self.chances, self.place = log, chances, pd.Index(slots).get_indexer(log.slot)
        # The commonest reward shows the slots best.
        self.signal = np.abs(max(log.all_rewards, key=np.count_nonzero))
        counts = np.bincount(self.place, minlength=len(slots))
        own = chances[self.place, np.arange(len(log))] * counts[self.place] / len(log)
        common, pair = np.minimum(chances[:-1], chances[1:]), np.arange(len(slots) - 1)[:, None]
        self._upper, self._lower = (
            self.signal * common / own * (self.place == pair + side) for side in (0, 1)
        )

    @property
    def are_informative(self) -> bool:
        sides = np.vstack([self._upper, self._lower])
        return bool((sides.sum(axis=1) ** 2 > MIN_EVENTS * np.square(sides).sum(axis=1)).all())

    def examination(self) -> np.ndarray:
        return np.append(1, np.cumprod(self._lower.sum(axis=1) / self._upper.sum(axis=1)))

    def _gaps(self, b: np.ndarray) -> np.ndarray:
        """By pair and round. Under the model their mean is 0, for any set of users and items."""
        return self._lower / b[1:, None] - self._upper / b[:-1, None]

    def _covariance(self, columns: np.ndarray) -> np.ndarray:
        return Moments.of(np.ascontiguousarray(columns), self._log.group).covariance()

    def covariance(self, b: np.ndarray) -> np.ndarray:
        """Of the estimate of log b."""
        scale = self._upper.mean(axis=1) / b[:-1]
        steps = self._gaps(b) / np.where(scale > 0, scale, np.inf)[:, None]
        return self._covariance(np.vstack([np.zeros(len(self._log)), steps.cumsum(axis=0)]))

    def p_value(self, b: np.ndarray, probe: np.ndarray | None) -> float:
        """Whether the gaps are 0; or, with a `probe` of the user and the item, unrelated to it."""
        columns = self._gaps(b)
        if probe is not None:
            if np.ptp(probe) < 1e-9:
                return 1.0
            sizes = np.abs(columns)
            centres = sizes @ probe / sizes.sum(axis=1)
            columns = columns * np.round(probe - centres[:, None], 9)
        mean, covariance = columns.mean(axis=1), self._covariance(columns)
        freedom = max(1, np.linalg.matrix_rank(covariance))
        return float(chdtrc(freedom, mean @ np.linalg.pinv(covariance) @ mean))

    def items_p_value(self, b: np.ndarray) -> float:
        """Whether two rounds of one item agree in their gaps, as chance would not make them."""
        return float(ndtr(-max(self._agreements(self._gaps(b))) / 1.5))

    def _agreements(self, gaps: np.ndarray) -> Iterator[float]:
        """A z for the top slot against the next, and for the trend down the list."""
        action, unit = self._log.action.astype(np.int64), self._log.group
        assert unit is not None
        cell, cells = pd.factorize(action << 16 | unit)  # A user's rounds of an item count once.
        for values in (gaps[0], gaps.sum(axis=0)):
            own = np.bincount(cell, values)
            first, second, fourth = (np.bincount(cells >> 16, own**power) for power in (1, 2, 4))
            yield (first**2 - second).sum() / np.sqrt(max(2 * (second**2 - fourth).sum(), 1e-300))
