"""Policies that list a few actions in each round: as two arrays, or as a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..log import Log
from ..numerics.threads import for_blocks
from ..validation import (
    as_codes,
    as_floats,
    as_numbers,
    check_distributions,
    check_integer,
    check_number,
    check_rows,
    require,
)
from . import kernels
from .base import Policy
from .floors import SharedFloor
from .shortlist import ROWS_PER_BLOCK, Listed, Shortlist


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
        starts = actions.shape[1] * np.arange(len(actions) + 1)
        bad = kernels.first_bad_row(starts, actions.ravel(), probs.ravel(), self.n_actions)
        if bad >= 0:
            row = rows.start + bad
            listed = actions[bad : bad + 1]
            in_range = (listed >= 0) & (listed < self.n_actions)
            require(in_range, "actions", f"be in the range 0 to {self.n_actions - 1}", listed, row)
            check_distributions(probs[bad : bad + 1], "probs", row)
            raise ValueError(
                f"`actions` must not repeat an action in a row, but row {row} has {listed[0]}"
            )

    def at(self, log: Log, name: str) -> Shortlist:
        n_rounds, k = self.actions.shape
        check_rows(n_rounds, name, len(log))
        starts = np.arange(0, k * (n_rounds + 1), k)
        actions, probs = self.actions.ravel(), self.probs.ravel()
        listed = Listed(starts[:-1], starts[1:], actions, probs, 1 - self.epsilon)
        even = np.full((1, self.n_actions), self.epsilon / self.n_actions)
        floor = SharedFloor.of(even, n_rounds) if self.epsilon else None
        return Shortlist(name, log.action, self.n_actions, listed, floor)


class SparsePolicy(Policy):
    """A SciPy matrix of rounds x actions."""

    def __init__(self, matrix: Any, name: str) -> None:
        if len(matrix.shape) != 2:
            raise ValueError(
                f"`{name}` must be a 2D sparse matrix, but it has shape {matrix.shape}"
            )
        self.matrix, self.n_actions = matrix.tocsr(), matrix.shape[1]
        if not self.matrix.has_canonical_format:
            self.matrix = self.matrix.copy()
            self.matrix.sum_duplicates()

    def at(self, log: Log, name: str) -> Shortlist:
        check_rows(self.matrix.shape[0], name, len(log))
        starts, actions = self.matrix.indptr, self.matrix.indices
        probs = as_floats(as_numbers(self.matrix.data, name, (1,)))
        bad = kernels.first_bad_row(starts, actions, probs, self.n_actions)
        if bad >= 0:
            check_distributions(self.matrix[[bad]].toarray(), name, bad)
        listed = Listed(starts[:-1], starts[1:], actions, probs)
        return Shortlist(name, log.action, self.n_actions, listed)
