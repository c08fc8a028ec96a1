"""How far a lift can move over all slot weights b that do not rise, down to a floor.

A rewarded round adds r w(b) to the value, where

    w(b) = sum_k b_k pi(a|x, k) / sum_k b_k pi_0(a|x, k)

The search is over the drops in log b from each slot to the next. They are at least 0, and sum to at
most -log floor. The corners of that set are equal weights, and a fold after each slot.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import LinearConstraint, minimize

Z = 2.0


def extreme_shifts(
    shown: np.ndarray, chances: np.ndarray, rewards: np.ndarray, assumed: np.ndarray, floor: float
) -> tuple[float, float]:
    """The least and the greatest change from the value at the `assumed` b, with its own noise.

    `shown` and `chances` are pi and pi_0, with a row for each slot and a column for each rewarded
    round. The `rewards` are each round's over the length of the log.
    """
    usual = assumed @ shown / (assumed @ chances)
    n_drops, depth = len(assumed) - 1, -np.log(floor)
    scale = np.abs(rewards).sum() or 1.0

    def end(side: int, drops: np.ndarray) -> float:
        """Negated for the upper `side`, so that both are minima."""
        b = np.exp(-np.append(0, drops.cumsum()))
        changes = rewards / scale * (b @ shown / (b @ chances) - usual)
        return float(-side * changes.sum() - Z * np.linalg.norm(changes))

    def furthest(side: int) -> float:
        corners = np.vstack([np.zeros(n_drops), depth * np.eye(n_drops)])
        start = min(corners, key=partial(end, side))
        within = LinearConstraint(np.ones(n_drops), 0, depth)
        bounds = [(0, depth)] * n_drops
        found = minimize(
            partial(end, side), start, method="SLSQP", bounds=bounds, constraints=within
        )
        return -side * scale * min(found.fun, end(side, start), 0)

    return furthest(-1), furthest(1)
