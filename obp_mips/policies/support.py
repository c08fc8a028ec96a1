"""How much of one policy falls outside another's support."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..numerics.sampling import sample
from .base import PolicyRows, sweep

# The mass is exact up to this many (round, action) pairs, and from draws beyond it.
MAX_EXACT_ELEMENTS = 5e7
N_DRAWS = 20_000
MAX_UNSUPPORTED_MASS = 0.05  # A target with more gets no verdict.


def is_small(policy: PolicyRows) -> bool:
    return len(policy) * policy.n_actions <= MAX_EXACT_ELEMENTS


def exact_lost_mass(target: PolicyRows, logging: PolicyRows, cells: Any = None) -> float:
    """Return the target's mean probability of what the logging policy cannot produce in a round.

    That is an action or, given an `(actions, embeddings)` matrix of probabilities, an embedding.
    """
    shown, logged = target.listing(), logging.listing()
    if shown is not None and logged is not None and not isinstance(cells, np.ndarray):
        if cells is not None:
            shown, logged = shown @ cells, logged @ cells
        return float((shown - shown.multiply(logged != 0)).sum()) / len(target)
    lost = np.empty(len(target))

    def visit(rows: slice, shown: np.ndarray, logged: np.ndarray) -> None:
        if cells is not None:
            shown, logged = shown @ cells, logged @ cells
        lost[rows] = (shown * (logged == 0)).sum(axis=1)

    sweep([target, logging], visit)
    return float(lost.mean())


def deficient_mass(target: PolicyRows, logging: PolicyRows) -> float:
    """Return the target's mean probability of actions that the logging policy never takes there."""
    if not logging.has_zeros:
        return 0.0
    if is_small(target):
        return exact_lost_mass(target, logging)
    rounds = sample(range(len(target)), N_DRAWS)
    uniforms = np.random.default_rng(0).random((len(rounds), 1))
    drawn = target.take(rounds).sample(uniforms)[:, 0]
    return float(np.mean(logging.take(rounds, drawn).logged == 0))
