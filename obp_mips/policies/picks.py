"""The logged rounds that happened to show one of a policy's best items."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..log import Log
from .base import Policy

DEPTH = 100
#: In a log's `keys`: the stated logging policy's probability of each item, if that was checked.
STATED = "stated propensity"


@dataclass(frozen=True)
class Picks:
    """Their rows; the item's rank, from 0; and 1 / its propensity, or 0 if that is not known."""

    rows: np.ndarray
    ranks: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of_each(
        cls, policies: Mapping[str, Policy], logging: Policy | None, log: Log
    ) -> dict[str, Picks]:
        """Of the policies that have best items. The logging policy is asked once for them all."""
        found, is_picked = {}, np.zeros(len(log), bool)
        for name, policy in policies.items():
            if (ranking := policy.favourites(log)) is not None:
                ranks = ranking.ranks(log.action[:, None])[:, 0]
                rows = np.flatnonzero((ranks >= 0) & (ranks < DEPTH))
                found[name], is_picked[rows] = (rows, ranks[rows]), True
        inverse = np.zeros(len(log))
        inverse[is_picked] = _inverse(logging, log, np.flatnonzero(is_picked))
        return {name: cls(rows, ranks, inverse[rows]) for name, (rows, ranks) in found.items()}


def interest(
    policy: Policy, logging: Policy | None, log: Log, picks: Picks | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and about their weight. Ranks count as if k were shown in proportion to 1 / k."""
    if picks and policy.has_ranks:
        return picks.rows, np.maximum(picks.inverse, 1) / (1 + picks.ranks)
    rows = np.flatnonzero(chance := policy.at(log, "target").logged)
    return rows, np.maximum(_inverse(logging, log, rows), 1) * chance[rows]


def _inverse(logging: Policy | None, log: Log, rows: np.ndarray) -> np.ndarray:
    if logging is not None and STATED in log.keys:
        return 1 / log.keys[STATED][rows]
    if logging is not None and len(rows):
        return 1 / logging.at(log.take(rows), "logging").logged
    return 0.0 * rows if log.pscore is None else 1 / log.pscore[rows]
