"""The third form of a policy, which is OBP's: an array of rounds x actions x positions."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..log import Log
from ..numerics.threads import for_blocks
from ..validation import as_floats, as_numbers, check_distributions, check_rows, require
from .base import BLOCK_ELEMENTS, Policy, PolicyRows
from .shortlist import Shortlist


class DensePolicy(Policy):
    """An array, read one block at a time and never copied whole."""

    def __init__(self, probs: Any, name: str) -> None:
        self.probs = as_numbers(probs, name, (2, 3))
        self.n_actions = self.probs.shape[1]
        if 0 in self.probs.shape[1:]:
            raise ValueError(f"`{name}` must not be empty, but it has shape {self.probs.shape}")

    def at(self, log: Log, name: str) -> PolicyRows:
        check_rows(len(self.probs), name, len(log))
        probs, position = at_positions(self.probs, log, name)
        if probs.strides[0] == 0:  # One row, broadcast to every round.
            check_distributions(probs[:1], name)
            shared = np.ascontiguousarray(np.atleast_2d(probs[0].T), np.float64)
            return Shortlist.shared(name, log.action, shared, position)
        if position is not None:
            # A sweep checks only the logged position of each round.
            size = BLOCK_ELEMENTS // probs[0].size
            for_blocks(len(log), size, lambda r: check_distributions(probs[r], name, r.start))
        return DenseRows(name, log.action, probs, position)


def at_positions(array: np.ndarray, log: Log, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a 2D array and None, or a 3D array and the position to read in each round."""
    if array.ndim == 2:
        return array, None
    len_list = array.shape[2]
    if log.position is not None:
        rule = f"be a position of `{name}`, in the range 0 to {len_list - 1}"
        require(log.position < len_list, "position", rule, log.position)
    elif len_list > 1:
        raise ValueError(
            f"`position` must be given when `{name}` has {len_list} positions, but it is None"
        )
    return (array[:, :, 0], None) if len_list == 1 else (array, log.position)


class DenseRows(PolicyRows):
    """Round i is row `rounds[i]` of `probs`, at that row's `position` if the array is 3D."""

    def __init__(
        self,
        name: str,
        action: np.ndarray,
        probs: np.ndarray,
        position: np.ndarray | None,
        rounds: range | np.ndarray | None = None,
    ) -> None:
        super().__init__(name, action, probs.shape[1])
        self._probs, self._position = probs, position
        self._rounds = range(len(probs)) if rounds is None else rounds

    def block(self, rows: slice) -> np.ndarray:
        rounds = self._rounds[rows]
        if self._position is not None:
            return as_floats(self._probs[rounds, :, self._position[rounds]])
        if isinstance(rounds, range):
            return as_floats(self._probs[rounds.start : rounds.stop : rounds.step])
        return as_floats(self._probs[rounds])

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> DenseRows:
        rounds = self._rounds[rows] if isinstance(rows, slice) else np.asarray(self._rounds)[rows]
        return DenseRows(self.name, action, self._probs, self._position, rounds)
