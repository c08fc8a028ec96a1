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
    """Return the least and greatest change from the value at the `assumed` b, with its noise.

    `shown` and `chances` are pi and pi_0, with a row for each slot and a column for each rewarded
    round. `rewards` has each round's reward, divided by the length of the log.
    """
    usual = assumed @ shown / (assumed @ chances)
    n_drops = len(assumed) - 1
    depth = -np.log(floor)
    scale = np.abs(rewards).sum() or 1.0

    def loss(side: int, drops: np.ndarray) -> float:
        """Return the change's bound on this `side`, signed so that both sides are minimized."""
        b = np.exp(-np.append(0, drops.cumsum()))
        changes = rewards / scale * (b @ shown / (b @ chances) - usual)
        return float(-side * changes.sum() - Z * np.linalg.norm(changes))

    def furthest(side: int) -> float:
        corners = np.vstack([np.zeros(n_drops), depth * np.eye(n_drops)])
        objective = partial(loss, side)
        start = min(corners, key=objective)
        within = LinearConstraint(np.ones(n_drops), 0, depth)
        bounds = [(0, depth)] * n_drops
        result = minimize(objective, start, method="SLSQP", bounds=bounds, constraints=within)
        return -side * scale * min(result.fun, objective(start), 0)

    return furthest(-1), furthest(1)
