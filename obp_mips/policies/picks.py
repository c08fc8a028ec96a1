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
    """The `rows` of a log whose item is among a policy's `DEPTH` best.

    `ranks` has the item's rank from 0. `inverse` has 1 / its propensity, or 0 if that is unknown.
    """

    rows: np.ndarray
    ranks: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of_each(
        cls, policies: Mapping[str, Policy], logging: Policy | None, log: Log
    ) -> dict[str, Picks]:
        """Return the picks of each policy that ranks items. `logging` is asked once for all."""
        picked = {}
        is_picked = np.zeros(len(log), bool)
        for name, policy in policies.items():
            if (ranking := policy.favourites(log)) is not None:
                ranks = ranking.ranks(log.action[:, None])[:, 0]
                rows = np.flatnonzero((ranks >= 0) & (ranks < DEPTH))
                picked[name] = rows, ranks[rows]
                is_picked[rows] = True
        inverse = np.zeros(len(log))
        inverse[is_picked] = _inverse_propensity(logging, log, np.flatnonzero(is_picked))
        return {name: cls(rows, ranks, inverse[rows]) for name, (rows, ranks) in picked.items()}


def interest(
    policy: Policy, logging: Policy | None, log: Log, picks: Picks | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that matter to a policy, and roughly their importance weights.

    A policy of ranks counts as if it showed its k-th item in proportion to 1 / k.
    """
    if picks and policy.has_ranks:
        return picks.rows, np.maximum(picks.inverse, 1) / (1 + picks.ranks)
    chance = policy.at(log, "target").logged
    rows = np.flatnonzero(chance)
    return rows, np.maximum(_inverse_propensity(logging, log, rows), 1) * chance[rows]


def _inverse_propensity(logging: Policy | None, log: Log, rows: np.ndarray) -> np.ndarray:
    if logging is not None and STATED in log.keys:
        return 1 / log.keys[STATED][rows]
    if logging is not None and len(rows):
        return 1 / logging.at(log.take(rows), "logging").logged
    return np.zeros(len(rows)) if log.pscore is None else 1 / log.pscore[rows]
