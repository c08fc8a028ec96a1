"""What a reward model sees, and what it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Columns


@dataclass(frozen=True)
class Inputs:
    """`weights` say how many of the log's rounds each stands for, if some were thinned."""

    x: np.ndarray
    embedding: Columns
    weights: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> Inputs:
        weights = None if self.weights is None else self.weights[rows]
        return Inputs(self.x[rows], self.embedding.take(rows), weights)


def worth(weights: np.ndarray | None, reward: np.ndarray) -> np.ndarray:
    """The weights, scaled so that a likelihood claims no more precision than these rounds have.

    The variance of its gradient is then its curvature, as it is with no weights.
    """
    if weights is None:
        return np.ones(len(reward))
    squares = weights * np.square(reward - np.average(reward, weights=weights))
    return weights / np.average(weights, weights=squares if squares.any() else None)


#: A model in some rounds: from an embedding for each of them to their expected rewards.
Rewards = Callable[[Columns], np.ndarray]
#: It takes the rounds' covariates. Work on those is then done once, however many items are tried.
Predictor = Callable[[np.ndarray], Rewards]
#: Fits a predictor to inputs and rewards, with a seed.
Learner = Callable[[Inputs, np.ndarray, int], Predictor]
