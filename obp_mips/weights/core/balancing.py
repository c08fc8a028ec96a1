"""Entropy balancing (Hainmueller, 2012): the least change to weights that matches some means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ...numerics.interactions import Block


@dataclass(frozen=True)
class EntropyBalance:
    """The factor `exp(theta . features + offset)`, at most `exp(ceiling)`."""

    theta: np.ndarray
    offset: float
    ceiling: float

    @classmethod
    def fit(
        cls, base: np.ndarray, design: Sequence[Block], wanted: Sequence[np.ndarray], penalty: float
    ) -> EntropyBalance:
        """Make `base * factor` average 1, and give the features means near `wanted`.

        The ridge `penalty` on theta keeps the solution finite when no weights can match them.
        """
        with np.errstate(divide="ignore"):
            log_base = np.log(base)
        goal = np.concatenate([means.ravel() for means in wanted])

        def dual(theta: np.ndarray) -> tuple[float, np.ndarray]:
            logits = log_base + _scores(theta, design)
            total = logsumexp(logits)
            share = np.exp(logits - total)
            found = np.concatenate([block.sums(share).ravel() for block in design])
            loss = total + np.einsum("i,i", theta, penalty / 2 * theta - goal)
            return loss, found - goal + penalty * theta

        options = {"maxiter": 500, "ftol": 1e-15, "gtol": 1e-8}
        theta = minimize(dual, np.zeros(len(goal)), jac=True, method="L-BFGS-B", options=options).x
        scores = _scores(theta, design)
        offset = np.log(len(base)) - logsumexp(log_base + scores)
        return cls(theta, offset, scores[base > 0].max() + offset)

    def factor(self, design: Sequence[Block]) -> np.ndarray:
        return np.exp(np.minimum(_scores(self.theta, design) + self.offset, self.ceiling))


def _scores(theta: np.ndarray, design: Sequence[Block]) -> np.ndarray:
    ends = np.cumsum([block.size * block.x.shape[1] for block in design])[:-1]
    parts = zip(design, np.split(theta, ends), strict=True)
    return sum((b.predict(part.reshape(b.size, -1)) for b, part in parts), np.zeros(1))
