"""A policy given as a scipy sparse matrix of rounds x actions."""

from __future__ import annotations

from typing import Any

from ..checks import as_floats, as_numbers, check_distributions, check_rows
from ..log import Log
from . import kernels
from .base import Policy
from .mixture import Listed, Mixture


class SparsePolicy(Policy):
    def __init__(self, matrix: Any, name: str) -> None:
        if len(matrix.shape) != 2:
            raise ValueError(
                f"`{name}` must be a 2D sparse matrix, but it has shape {matrix.shape}"
            )
        self.matrix = matrix.tocsr()
        if not self.matrix.has_canonical_format:
            self.matrix = self.matrix.copy()
            self.matrix.sum_duplicates()
        self.n_actions = matrix.shape[1]

    def at(self, log: Log, name: str) -> Mixture:
        check_rows(self.matrix.shape[0], name, len(log))
        starts, probs = self.matrix.indptr, as_floats(as_numbers(self.matrix.data, name, (1,)))
        bad = kernels.first_bad_sum(starts, probs)
        if bad >= 0:
            check_distributions(self.matrix[[bad]].toarray(), name, bad)
        listed = Listed(starts[:-1], starts[1:], self.matrix.indices, probs)
        return Mixture(name, log.action, self.n_actions, listed=listed)
