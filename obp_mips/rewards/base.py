"""The inputs of a reward model, and its interface."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Columns


@dataclass(frozen=True)
class Inputs:
    """The covariates `x` and the embedding of some rounds. For their `weights`, see `worth`."""

    x: np.ndarray
    embedding: Columns
    weights: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> Inputs:
        weights = None if self.weights is None else self.weights[rows]
        return Inputs(self.x[rows], self.embedding.take(rows), weights)


def likelihood_weights(weights: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """Scale a thinned log's sample weights, so that a likelihood claims no false precision.

    The variance of the likelihood's gradient is then its curvature, as it is with no weights.
    """
    squares = weights * np.square(reward - np.average(reward, weights=weights))
    return weights / np.average(weights, weights=squares if squares.any() else None)


#: A model in some rounds: from an embedding for each of them to their expected rewards.
Rewards = Callable[[Columns], np.ndarray]
#: A fitted model. Work on the rounds' covariates is done once, however many items are then tried.
Predictor = Callable[[np.ndarray], Rewards]
#: Fits a predictor to inputs and rewards, with a seed.
Learner = Callable[[Inputs, np.ndarray, int], Predictor]
