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
        return cls(rows, ranks[rows], _inverse(logging, log, rows))


def interest(
    policy: Policy, logging: Policy | None, log: Log, picks: Picks | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and about their weight. Ranks count as if k were shown in proportion to 1 / k."""
    if picks and policy.has_ranks:
        return picks.rows, np.maximum(picks.inverse, 1) / (1 + picks.ranks)
    rows = np.flatnonzero(chance := policy.at(log, "target").logged)
    return rows, np.maximum(_inverse(logging, log, rows), 1) * chance[rows]


def _inverse(logging: Policy | None, log: Log, rows: np.ndarray) -> np.ndarray:
    if logging is not None and len(rows):
        return 1 / logging.at(log.take(rows), "logging").logged
    return 0.0 * rows if log.pscore is None else 1 / log.pscore[rows]
