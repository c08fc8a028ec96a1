"""What a reward model sees, and what it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Columns


@dataclass(frozen=True)
class Inputs:
    """`weights` are each round's in a likelihood, if some were thinned: see `worth`."""

    x: np.ndarray
    embedding: Columns
    weights: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> Inputs:
        weights = None if self.weights is None else self.weights[rows]
        return Inputs(self.x[rows], self.embedding.take(rows), weights)


def worth(weights: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """How many rounds each stands for, scaled so that a likelihood claims no false precision.

    The variance of its gradient is then its curvature, as it is with no weights.
    """
    squares = weights * np.square(reward - np.average(reward, weights=weights))
    return weights / np.average(weights, weights=squares if squares.any() else None)


#: A model in some rounds: from an embedding for each of them to their expected rewards.
Rewards = Callable[[Columns], np.ndarray]
#: It takes the rounds' covariates. Work on those is then done once, however many items are tried.
Predictor = Callable[[np.ndarray], Rewards]
#: Fits a predictor to inputs and rewards, with a seed.
Learner = Callable[[Inputs, np.ndarray, int], Predictor]
