"""Rewards that an event table lost."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from ..alerts import Alert

MAX_PLACED = 20_000


@dataclass(frozen=True, eq=False)
class LostRewards:
    """`placed` has the lost amount by the number of its likely round. `unplaced` is the rest."""

    alert: Alert
    placed: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    unplaced: float = 0.0

    @classmethod
    def of(cls, alert: Alert, amounts: pd.Series) -> LostRewards:
        """Of many rounds, every few stand for them all."""
        placed = amounts.groupby(level=0).sum()
        step = 1 + len(placed) // MAX_PLACED
        return cls(alert, placed.iloc[::step] * step)
