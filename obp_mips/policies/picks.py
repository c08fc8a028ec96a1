"""The logged rounds that happened to show one of a policy's best items."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..log import Log
from .base import Policy

DEPTH = 100


@dataclass(frozen=True)
class Picks:
    """Their rows; the item's rank, from 0; and 1 / its propensity, or 0 if that is not known."""

    rows: np.ndarray
    ranks: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, policy: Policy, logging: Policy | None, log: Log) -> Picks | None:
        if (ranking := policy.favourites(log)) is None:
            return None
        ranks = ranking.ranks(log.action[:, None])[:, 0]
        rows = np.flatnonzero((ranks >= 0) & (ranks < DEPTH))
        if logging is not None and len(rows):
            return cls(rows, ranks[rows], 1 / logging.at(log.take(rows), "logging").logged)
        return cls(rows, ranks[rows], 0.0 * rows if log.pscore is None else 1 / log.pscore[rows])

    @property
    def interest(self) -> np.ndarray:
        """About each one's weight under a policy that shows rank k in proportion to 1 / k."""
        return np.maximum(self.inverse, 1) / (1 + self.ranks)
