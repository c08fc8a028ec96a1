"""A policy that is the same in every round, or within each segment of rounds."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..log import Log
from ..validation import as_codes, as_numbers, check_distributions, check_rows
from .base import Policy
from .shortlist import Shortlist


class SharedPolicy(Policy):
    """One distribution over actions for all rounds, or one per segment.

    Parameters
    ----------
    probs
        `(n_actions,)`, or `(n_segments, n_actions)` with `segment`.
    segment
        `(n_rounds,)`: the row of `probs` that each round follows. For one distribution per
        position, pass the log's `position`.
    """

    def __init__(self, probs: ArrayLike, segment: ArrayLike | None = None) -> None:
        self.probs = np.ascontiguousarray(np.atleast_2d(as_numbers(probs, "probs", (1, 2))), float)
        if self.probs.size == 0 or (segment is None and len(self.probs) > 1):
            raise ValueError(
                "`probs` must be one distribution, or one per row with `segment` given, "
                f"but it has shape {self.probs.shape}"
            )
        check_distributions(self.probs, "probs")
        self.segment = None
        if segment is not None:
            self.segment = as_codes(segment, "segment", (1,), len(self.probs))
        self.n_actions = self.probs.shape[1]

    def at(self, log: Log, name: str) -> Shortlist:
        if self.segment is not None:
            check_rows(len(self.segment), f"{name}.segment", len(log))
        return Shortlist.shared(name, log.action, self.probs, self.segment)
