"""Rewards that an event table lost."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from ..alerts import Alert

MAX_PLACED = 20_000
NOTABLE = 0.01  # As a share of the rewards that were counted, a loss that gets a warning.


@dataclass(frozen=True, eq=False)
class LostRewards:
    """`placed` has the lost amount by the number of its likely round. `unplaced` is the rest.

    A loss that `is_slight` gets a warning only for a candidate that weights its rounds heavily.
    """

    alert: Alert
    placed: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    unplaced: float = 0.0
    is_slight: bool = False

    @classmethod
    def of(cls, alert: Alert, amounts: pd.Series, is_slight: bool = False) -> LostRewards:
        """Sum the `amounts` by round. Past `MAX_PLACED` rounds, every k-th stands for k of them."""
        placed = amounts.groupby(level=0).sum()
        step = 1 + len(placed) // MAX_PLACED
        return cls(alert, placed.iloc[::step] * step, is_slight=is_slight)
