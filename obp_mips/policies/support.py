"""How much of one policy falls outside another's support."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..numerics.sampling import sample
from .base import PolicyRows, sweep

# The mass is exact up to this many (round, action) pairs, and from draws beyond it.
MAX_EXACT_ELEMENTS = 5e7
N_DRAWS = 20_000
MAX_UNSUPPORTED_MASS = 0.05  # Of a target that gets a verdict.


def is_small(policy: PolicyRows) -> bool:
    return len(policy) * policy.n_actions <= MAX_EXACT_ELEMENTS


def exact_lost_mass(target: PolicyRows, logging: PolicyRows, cells: Any = None) -> float:
    """The target's mean probability of what the logging policy cannot produce in that round.

    That is an action or, given an `(actions, embeddings)` matrix of probabilities, an embedding.
    """
    shown, logged = target.listing(), logging.listing()
    if shown is not None and logged is not None and not isinstance(cells, np.ndarray):
        if cells is not None:
            shown, logged = shown @ cells, logged @ cells
        return float((shown - shown.multiply(logged != 0)).sum()) / len(target)
    lost = np.empty(len(target))

    def visit(rows: slice, first: np.ndarray, second: np.ndarray) -> None:
        if cells is not None:
            first, second = first @ cells, second @ cells
        lost[rows] = (first * (second == 0)).sum(axis=1)

    sweep([target, logging], visit)
    return float(lost.mean())


def at_target_draws(target: PolicyRows, logging: PolicyRows) -> PolicyRows:
    """The logging policy in a bounded sample of rounds, with actions drawn from the target."""
    rounds = sample(range(len(target)), N_DRAWS)
    uniforms = np.random.default_rng(0).random((len(rounds), 1))
    return logging.take(rounds, target.take(rounds).sample(uniforms)[:, 0])


def deficient_mass(target: PolicyRows, logging: PolicyRows) -> float:
    if not logging.has_zeros:
        return 0.0
    if is_small(target):
        return exact_lost_mass(target, logging)
    return float(np.mean(at_target_draws(target, logging).logged == 0))
