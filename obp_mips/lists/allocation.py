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

MAX_ERROR = 0.4  # The largest standard error of a slot's log b that is still informative.
MAX_STEPS = 30
RIDGE = 0.5


@dataclass(frozen=True)
class Allocation:
    """A fit of each slot's examination b, where the first slot's is 1.

    `clicks` and `chances` have a row for each slot. `squares` scales a column's variance: for
    independent clicks, it is the sum of their squared sizes. Columns of one `unit` may depend on
    each other. With no `unit`, each column is all that its user did with its item.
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
        """The maximum likelihood estimate of b, by Newton's method on log b."""
        b = np.ones(len(self.clicks))
        for _ in range(MAX_STEPS):
            shares = self._shares(b)
            step = np.linalg.solve(_slot_covariance(shares, self._totals), self._score(shares))
            b[1:] *= np.exp(np.clip(step, -1, 1))
            if np.abs(step).max() < 1e-8:
                break
        return b

    def _shares(self, b: np.ndarray) -> np.ndarray:
        """Return the chance that a column's click falls in each slot."""
        return b[:, None] * self.chances / (b @ self.chances)

    def _score(self, shares: np.ndarray) -> np.ndarray:
        """Return the gradient of the log-likelihood in log b, past the first slot."""
        return (self.clicks - shares * self._totals)[1:].sum(axis=1)

    @cached_property
    def _expected(self) -> np.ndarray:
        return self._shares(self.examination)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.clicks - self._expected * self._totals

    @cached_property
    def _design_effect(self) -> float:
        """The variance of the clicks, over what it would be if they were independent."""
        if len(self.squares) < 2:
            return 1.0
        if self.unit is not None:  # A user's clicks may keep to one slot, if their list does.
            moments = Moments.of(self._residuals, self.unit)
            return max(moments.design_effect(slot) for slot in range(len(self.clicks)))
        expected = (self._expected * (1 - self._expected)).sum(axis=0) @ self.squares
        return max(1.0, np.square(self._residuals).sum() / (expected or 1))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich covariance of the estimate of log b."""
        inverse = np.linalg.inv(_slot_covariance(self._expected, self._totals))
        noise = self._design_effect * _slot_covariance(self._expected, self.squares)
        return np.pad(inverse @ noise @ inverse, (1, 0))

    @property
    def error(self) -> float:
        """The standard error of log b in the least certain slot."""
        return float(np.sqrt(np.abs(self.covariance.diagonal()).max()))

    @property
    def is_informative(self) -> bool:
        return self.error < MAX_ERROR

    def _p_value(self, score: np.ndarray, covariance: np.ndarray) -> float:
        # The ridge keeps a slot that rests on a click or two from deciding the test.
        ridge = RIDGE * (self.squares.sum() / self._totals.sum() or 1) ** 2 * np.eye(len(score))
        statistic = score @ np.linalg.solve(self._design_effect * covariance + ridge, score)
        return float(chdtrc(len(score), statistic))

    def p_value_of(self, b: np.ndarray) -> float:
        """Test, by its score, whether the examination is `b`."""
        if not len(self.squares):
            return 1.0
        shares = self._shares(b)
        return self._p_value(self._score(shares), _slot_covariance(shares, self.squares))

    def p_value_by(self, probe: np.ndarray) -> float:
        """Test, by its score, whether b depends on `probe`, which has a number for each column."""
        scaled = probe / max(np.ptp(probe), 1e-3)

        def moment(sizes: np.ndarray, power: int) -> np.ndarray:
            return _slot_covariance(self._expected, sizes * scaled**power)

        # Take out the part of the score's variance that estimating b has absorbed.
        fitted = moment(self._totals, 1) @ np.linalg.inv(moment(self._totals, 0))
        cross = fitted @ moment(self.squares, 1)
        plain = moment(self.squares, 0)
        covariance = moment(self.squares, 2) - cross - cross.T + fitted @ plain @ fitted.T
        return self._p_value(self._residuals[1:] @ scaled, covariance)

    def p_values_by_item(self) -> Iterator[float]:
        """Test whether the users of an item agree on where they click it, beyond what b says.

        Yields a p-value for clicks in the top slot, and one for how high in the list they are.
        """
        unit = np.arange(len(self.action)) if self.unit is None else self.unit
        cell, cells = pd.factorize(self.action.astype(np.int64) << 32 | unit)  # A user counts once.
        item = pd.factorize(cells >> 32)[0]
        for residuals in (self._residuals[0], np.arange(len(self._residuals)) @ self._residuals):
            sums = np.bincount(cell, residuals)
            first, second, fourth = (np.bincount(item, sums**power) for power in (1, 2, 4))
            pairs = second**2 - fourth
            z = (first**2 - second).sum() / np.sqrt(max(2 * pairs.sum(), 1e-300))
            freedom = max(1.0, pairs.sum() ** 3 / max((np.abs(pairs) ** 1.5).sum() ** 2, 1e-300))
            yield float(chdtrc(freedom, max(0.0, freedom + z * np.sqrt(2 * freedom))))


def _slot_covariance(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of the covariances of where each click falls, past slot one."""
    weighted = shares[1:] * weights
    return np.diag(weighted.sum(axis=1) + 1e-9) - weighted @ shares[1:].T
