"""Entropy balancing (Hainmueller, 2012): the least change to weights that matches some means."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ..design import Block


def tilt(
    base: np.ndarray, design: Sequence[Block], wanted: Sequence[np.ndarray], penalty: float
) -> np.ndarray:
    """Weights `base * exp(theta . features)`, of mean 1, whose feature means are near `wanted`.

    The ridge `penalty` on theta keeps the solution finite when no weights can match them.
    """
    if not base.any():
        return base
    with np.errstate(divide="ignore"):
        log_base = np.log(base)
    goal = np.concatenate([means.ravel() for means in wanted])
    ends = np.cumsum([means.size for means in wanted])[:-1]

    def shares(theta: np.ndarray) -> tuple[np.ndarray, float]:
        parts = zip(design, np.split(theta, ends), strict=True)
        logits = sum((b.predict(part.reshape(b.size, -1)) for b, part in parts), log_base)
        total = logsumexp(logits)
        return np.exp(logits - total), total

    def dual(theta: np.ndarray) -> tuple[float, np.ndarray]:
        share, total = shares(theta)
        found = np.concatenate([block.sums(share).ravel() for block in design])
        loss = total + np.einsum("i,i", theta, penalty / 2 * theta - goal)
        return loss, found - goal + penalty * theta

    options = {"maxiter": 500, "ftol": 1e-15, "gtol": 1e-8}
    best = minimize(dual, np.zeros(len(goal)), jac=True, method="L-BFGS-B", options=options)
    return len(base) * shares(best.x)[0]
