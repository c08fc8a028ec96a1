"""Items that come and go."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Stock:
    """A time's *era* is how many of the `changes` came by then.

    An item is there from the first era of its row of `spans`, and no longer in the second.
    """

    changes: np.ndarray
    spans: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, end: np.ndarray) -> Stock:
        """From each item's times."""
        changes, places = np.unique(np.column_stack([first, end]), return_inverse=True)
        return cls(changes, (places.reshape(-1, 2) + 1).astype(np.int32))

    def era(self, time: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.changes, time, "right").astype(np.int32)

    def has(self, action: np.ndarray, era: np.ndarray) -> np.ndarray:
        return (self.spans[action, 0] <= era) & (era < self.spans[action, 1])

    @cached_property
    def sizes(self) -> np.ndarray:
        """By era."""
        come, gone = (np.bincount(own, minlength=len(self.changes) + 1) for own in self.spans.T)
        return (come - gone).cumsum()
