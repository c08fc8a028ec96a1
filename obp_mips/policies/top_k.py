"""A policy that lists a few actions in each round."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..checks import (
    as_codes,
    as_floats,
    as_numbers,
    check_distributions,
    check_integer,
    check_number,
    check_rows,
    require,
)
from ..log import Log
from ..numerics.threads import for_blocks
from . import kernels
from .base import Policy
from .mixture import ROWS_PER_BLOCK, Listed, Mixture


class TopKPolicy(Policy):
    """`1 - epsilon` over each round's k actions, plus `epsilon` spread evenly over all actions.

    Parameters
    ----------
    actions
        `(n_rounds, k)`, with no action twice in a row.
    probs
        `(n_rounds, k)`. Each row sums to 1.
    """

    def __init__(
        self, actions: ArrayLike, probs: ArrayLike, n_actions: int, epsilon: float = 0.0
    ) -> None:
        check_integer(n_actions, "n_actions", 1)
        check_number(epsilon, "epsilon", 0, 1, closed=True)
        self.n_actions, self.epsilon = int(n_actions), float(epsilon)
        listed = as_numbers(actions, "actions", (2,))
        if listed.dtype not in (np.int32, np.int64):
            listed = as_codes(listed, "actions", (2,))
        self.actions = np.ascontiguousarray(listed)
        self.probs = as_floats(as_numbers(probs, "probs", (2,)))
        if self.probs.shape != self.actions.shape:
            raise ValueError(
                f"`probs` must have the shape of `actions`, {self.actions.shape}, "
                f"but it has shape {self.probs.shape}"
            )
        for_blocks(len(self.actions), ROWS_PER_BLOCK, self._check)

    def _check(self, rows: slice) -> None:
        actions, probs = self.actions[rows], self.probs[rows]
        bad = kernels.first_bad_top_k(actions, probs, self.n_actions)
        if bad >= 0:
            row, listed = rows.start + bad, actions[bad : bad + 1]
            in_range = (listed >= 0) & (listed < self.n_actions)
            require(in_range, "actions", f"be in the range 0 to {self.n_actions - 1}", listed, row)
            check_distributions(probs[bad : bad + 1], "probs", row)
            raise ValueError(
                f"`actions` must not repeat an action in a row, but row {row} has {listed[0]}"
            )

    def at(self, log: Log, name: str) -> Mixture:
        n_rounds, k = self.actions.shape
        check_rows(n_rounds, name, len(log))
        starts = np.arange(0, k * (n_rounds + 1), k)
        listed = Listed(
            starts[:-1], starts[1:], self.actions.ravel(), self.probs.ravel(), 1 - self.epsilon
        )
        floor = (
            np.full((1, self.n_actions), self.epsilon / self.n_actions) if self.epsilon else None
        )
        return Mixture(name, log.action, self.n_actions, floor, listed=listed)
