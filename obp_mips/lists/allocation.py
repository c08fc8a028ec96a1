"""How clicks fall over the slots, given how many there were: a conditional logit.

Each column is one item for one user, whose relevance is the same in every slot. A click on it is
then in slot k with a chance in proportion to b_k times `chances`: how much the item was shown
there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..numerics.moments import Moments

MAX_ERROR = 0.4  # Of any slot's log b.
MAX_STEPS = 30
RIDGE = 0.5


@dataclass(frozen=True)
class Allocation:
    """`clicks` and `chances` have a row for each slot. The first slot's b is 1.

    `squares` scales a column's variance: for independent clicks, it is the sum of their squared
    sizes. Columns of one `unit` may depend
    on each other; with none, each column is all that its user did with its item.
    """

    clicks: np.ndarray
    chances: np.ndarray
    squares: np.ndarray
    action: np.ndarray
    unit: np.ndarray | None = None

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.clicks.sum(axis=0)

    @cached_property
    def examination(self) -> np.ndarray:
        b = np.ones(len(self.clicks))
        for _ in range(MAX_STEPS):
            shares = self._shares(b)
            score = (self.clicks - shares * self._totals)[1:].sum(axis=1)
            step = np.linalg.solve(_spread(shares, self._totals), score)
            b[1:] *= np.exp(np.clip(step, -1, 1))
            if np.abs(step).max() < 1e-8:
                break
        return b

    def _shares(self, b: np.ndarray) -> np.ndarray:
        return b[:, None] * self.chances / (b @ self.chances)

    @cached_property
    def _expected(self) -> np.ndarray:
        return self._shares(self.examination)

    @cached_property
    def _gaps(self) -> np.ndarray:
        return self.clicks - self._expected * self._totals

    @cached_property
    def _effect(self) -> float:
        """How many times the variance of independent clicks they have."""
        if len(self.squares) < 2:
            return 1.0
        if self.unit is not None:  # A user's clicks may keep to one slot, if their list does.
            return max(
                map(Moments.of(self._gaps, self.unit).design_effect, range(len(self.clicks)))
            )
        expected = (self._expected * (1 - self._expected)).sum(axis=0) @ self.squares
        return max(1.0, np.square(self._gaps).sum() / (expected or 1))

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the estimate of log b."""
        inverse = np.linalg.inv(_spread(self._expected, self._totals))
        noise = self._effect * _spread(self._expected, self.squares)
        return np.pad(inverse @ noise @ inverse, (1, 0))

    @property
    def error(self) -> float:
        """That of the least certain slot."""
        return float(np.sqrt(np.abs(self.covariance.diagonal()).max()))

    @property
    def is_informative(self) -> bool:
        return self.error < MAX_ERROR

    def _p_value(self, score: np.ndarray, covariance: np.ndarray) -> float:
        # The ridge keeps a slot that rests on a click or two from deciding the test.
        ridge = RIDGE * (self.squares.sum() / self._totals.sum() or 1) ** 2 * np.eye(len(score))
        return float(
            chdtrc(len(score), score @ np.linalg.solve(self._effect * covariance + ridge, score))
        )

    def p_value_of(self, b: np.ndarray) -> float:
        if not len(self.squares):
            return 1.0
        shares = self._shares(b)
        score = (self.clicks - shares * self._totals)[1:].sum(axis=1)
        return self._p_value(score, _spread(shares, self.squares))

    def p_value_by(self, probe: np.ndarray) -> float:
        """A score test of whether b depends on a number for each column."""
        scaled = probe / max(np.ptp(probe), 1e-3)

        def spread(sizes: np.ndarray, power: int) -> np.ndarray:
            return _spread(self._expected, sizes * scaled**power)

        # What estimating b has absorbed.
        fitted = spread(self._totals, 1) @ np.linalg.inv(spread(self._totals, 0))
        shared, plain = fitted @ spread(self.squares, 1), spread(self.squares, 0)
        covariance = spread(self.squares, 2) - shared - shared.T + fitted @ plain @ fitted.T
        return self._p_value(self._gaps[1:] @ scaled, covariance)

    def p_values_by_item(self) -> Iterator[float]:
        """Whether an item's clicks agree in being in the top slot, or in being high in the list."""
        unit = np.arange(len(self.action)) if self.unit is None else self.unit
        cell, cells = pd.factorize(self.action.astype(np.int64) << 32 | unit)  # A user counts once.
        item = pd.factorize(cells >> 32)[0]
        for gaps in (self._gaps[0], np.arange(len(self._gaps)) @ self._gaps):
            sums = np.bincount(cell, gaps)
            first, second, fourth = (np.bincount(item, sums**power) for power in (1, 2, 4))
            pairs = second**2 - fourth
            z = (first**2 - second).sum() / np.sqrt(max(2 * pairs.sum(), 1e-300))
            freedom = max(1.0, pairs.sum() ** 3 / max((np.abs(pairs) ** 1.5).sum() ** 2, 1e-300))
            yield float(chdtrc(freedom, max(0.0, freedom + z * np.sqrt(2 * freedom))))


def _spread(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of the covariances of where each click falls, past the first slot."""
    weighted = shares[1:] * weights
    return np.diag(weighted.sum(axis=1) + 1e-9) - weighted @ shares[1:].T
