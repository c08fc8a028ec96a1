"""What a reward model sees, and what it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Columns


@dataclass(frozen=True)
class Inputs:
    x: np.ndarray
    embedding: Columns

    def take(self, rows: np.ndarray | slice) -> Inputs:
        return Inputs(self.x[rows], self.embedding.take(rows))


#: A model in some rounds: from an embedding for each of them to their expected rewards.
Rewards = Callable[[Columns], np.ndarray]
#: It takes the rounds' covariates. Work on those is then done once, however many items are tried.
Predictor = Callable[[np.ndarray], Rewards]
#: Fits a predictor to inputs and rewards, with a seed.
Learner = Callable[[Inputs, np.ndarray, int], Predictor]
