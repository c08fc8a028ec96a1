"""The position-based model: a click is a slot's examination b_k times the item's relevance.

An item that was logged in any slot then informs them all, with the weight

w(x, a) = sum_k b_k pi(a|x, k) / sum_k b_k pi_0(a|x, k)

Given that a user clicked an item, the slot that it was in has a chance in proportion to
b_k pi_0(a|x, k), whatever the item's relevance. b is fitted to that, and the model is tested by it.
No reward model is involved, so a poor one cannot fail the check.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..log import Log
from ..numerics.moments import Moments
from ..policies import Policy

LEVEL = 0.01
MAX_ERROR = 0.4  # Of any slot's log b.
MAX_STEPS = 30
RIDGE = 0.5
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
    chances = frequencies.to_numpy()[:, None] * logging.by_slot(log, slots)
    clicks = _Clicks(log, slots, chances)
    if given is None and not clicks.are_informative:
        return UNSEEN
    b = clicks.examination if given is None else np.asarray(given[: len(slots)], float)
    b = b / np.average(b, weights=frequencies)
    shares, base = (frequencies.to_numpy() * b)[:, None], b[:, None] * chances
    covariance = clicks.covariance * (given is None)
    variances, weights = {}, []
    for name, target in targets.items():
        shown = shares * target.by_slot(log, slots)
        weight = shown.sum(axis=0) / base.sum(axis=0)
        slopes = (shown - weight * base) / base.sum(axis=0) @ log.reward / n_rounds  # In log b.
        variances[name] = float(slopes @ covariance @ slopes)
        weights.append(weight)
    if given is not None and clicks.p_value_of(b) < LEVEL:
        return CONTRADICTED
    if clicks.are_informative:
        probes = [*map(np.log1p, weights), np.log(base.sum(axis=0))]
        p_values = [*map(clicks.p_value_by, probes), *clicks.p_values_by_item()]
        if min(p_values) < LEVEL / len(p_values):
            return UNEVEN
    return SlotWeights(frequencies, pd.Series(b, slots), variances)


class _Clicks:
    """The rounds with a reward, as a conditional logit of their slots. The first slot's b is 1.

    `chances` has, for each slot and round, the chance that the round's item is logged there.
    """

    def __init__(self, log: Log, slots: Sequence[int], chances: np.ndarray) -> None:
        signal = np.abs(max(log.all_rewards, key=np.count_nonzero))  # It shows the slots best.
        self._rows = rows = np.flatnonzero(signal)
        self._sizes, self._chances = signal[rows] / (signal.max() or 1), chances[:, rows]
        self._shown, self._log = np.array(slots)[:, None] == log.take(rows).slot, log.take(rows)
        self.examination = np.ones(len(slots))
        for _ in range(MAX_STEPS):
            self._expected = self._shares(self.examination)
            inverse = np.linalg.inv(self._spread(self._expected, self._sizes))
            step = inverse @ ((self._shown - self._expected)[1:] @ self._sizes)
            self.examination[1:] *= np.exp(np.clip(step, -1, 1))
            if np.abs(step).max() < 1e-8:
                break
        self._gaps = (self._shown - self._expected) * self._sizes
        # A user's clicks may keep to one slot, as when each user always gets the same list.
        self._effect = 1.0
        if len(rows) > 1:
            moments = Moments.of(self._gaps, self._log.group)
            self._effect = max(map(moments.design_effect, range(len(slots))))
        noise = self._effect * self._spread(self._expected, self._sizes**2)
        #: Of the estimate of log b.
        self.covariance = np.pad(inverse @ noise @ inverse, (1, 0))
        self.are_informative = bool(self.covariance.diagonal().max() < MAX_ERROR**2)

    def _shares(self, b: np.ndarray) -> np.ndarray:
        return b[:, None] * self._chances / (b @ self._chances)

    @staticmethod
    def _spread(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the covariances of where each click falls, past the first slot."""
        weighted = shares[1:] * weights
        return np.diag(weighted.sum(axis=1) + 1e-9) - weighted @ shares[1:].T

    def _p_value(self, score: np.ndarray, covariance: np.ndarray) -> float:
        # The ridge keeps a slot that rests on a click or two from deciding the test.
        ridge = RIDGE * np.mean(self._sizes**2) * np.eye(len(score))
        return float(
            chdtrc(len(score), score @ np.linalg.solve(self._effect * covariance + ridge, score))
        )

    def p_value_of(self, b: np.ndarray) -> float:
        if not len(self._rows):
            return 1.0
        shares = self._shares(b)
        score = (self._shown - shares)[1:] @ self._sizes
        return self._p_value(score, self._spread(shares, self._sizes**2))

    def p_value_by(self, probe: np.ndarray) -> float:
        """A score test of whether b depends on a function of the user and the item."""
        scaled = probe[self._rows] / max(np.ptp(probe[self._rows]), 1e-3)

        def spread(size_power: int, probe_power: int) -> np.ndarray:
            return self._spread(self._expected, self._sizes**size_power * scaled**probe_power)

        fitted = spread(1, 1) @ np.linalg.inv(spread(1, 0))  # What estimating b has absorbed.
        shared = fitted @ spread(2, 1)
        covariance = spread(2, 2) - shared - shared.T + fitted @ spread(2, 0) @ fitted.T
        return self._p_value(self._gaps[1:] @ scaled, covariance)

    def p_values_by_item(self) -> Iterator[float]:
        """Whether an item's clicks agree in being in the top slot, or in being high in the list."""
        action, unit = self._log.action.astype(np.int64), self._log.group
        assert unit is not None
        cell, cells = pd.factorize(action << 16 | unit)  # A user's clicks on an item count once.
        for gaps in (self._gaps[0], np.arange(len(self._gaps)) @ self._gaps):
            sums = np.bincount(cell, gaps)
            first, second, fourth = (np.bincount(cells >> 16, sums**power) for power in (1, 2, 4))
            pairs = second**2 - fourth
            z = (first**2 - second).sum() / np.sqrt(max(2 * pairs.sum(), 1e-300))
            freedom = max(1.0, pairs.sum() ** 3 / max((np.abs(pairs) ** 1.5).sum() ** 2, 1e-300))
            yield float(chdtrc(freedom, max(0.0, freedom + z * np.sqrt(2 * freedom))))
