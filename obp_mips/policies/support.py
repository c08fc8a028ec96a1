"""How much of one policy falls outside another's support."""

from __future__ import annotations

import numpy as np

from .base import PolicyRows, sweep

# The mass is exact up to this many (round, action) pairs, and from draws beyond it.
MAX_EXACT_ELEMENTS = 5e7
N_DRAWS = 20_000


def deficient_mass(target: PolicyRows, logging: PolicyRows) -> float:
    """The target's mean probability of an action that the logging policy never takes there."""
    if not logging.has_zeros:
        return 0.0
    if len(target) * target.n_actions <= MAX_EXACT_ELEMENTS:
        lost = np.empty(len(target))

        def visit(rows: slice, first: np.ndarray, second: np.ndarray) -> None:
            lost[rows] = (first * (second == 0)).sum(axis=1)

        sweep([target, logging], visit)
        return float(lost.mean())
    rounds = np.linspace(0, len(target) - 1, min(len(target), N_DRAWS)).astype(np.int64)
    uniforms = np.random.default_rng(0).random((len(rounds), 1))
    drawn = target.take(rounds).sample(uniforms)[:, 0]
    return float(np.mean(logging.take(rounds, drawn).logged == 0))
