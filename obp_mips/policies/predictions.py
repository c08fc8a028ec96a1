"""The user's own predicted reward of each item in each round."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..log import Log
from .lists import Lists

PREDICTED = "predicted"  # In a log's `keys`: the number of each round's list of predictions.


@dataclass(frozen=True, eq=False)
class Predictions:
    """The predictions are the `lists`' scores. The last list is empty, for rounds with none."""

    name: str
    lists: Lists

    def __call__(self, log: Log, actions: np.ndarray) -> np.ndarray:
        """Return the prediction, or NaN, for each of the `actions`, which have a row per round."""
        assert self.lists.scores is not None
        key = np.repeat(log.keys[PREDICTED], actions.shape[1])
        entry = self.lists.entries(key, actions.ravel())
        return np.where(entry >= 0, self.lists.scores[entry], np.nan).reshape(actions.shape)
