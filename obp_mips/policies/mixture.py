"""A policy as a shared distribution plus a few listed actions per round."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..numerics.threads import for_blocks, in_lanes, slices
from . import kernels
from .base import PolicyRows, Values

ROWS_PER_BLOCK = 2**16
MAX_LISTING = 256


@dataclass(frozen=True)
class Listed:
    """Round i gives `scale * probs[start[i]:stop[i]]` to the same slice of `actions`."""

    start: np.ndarray
    stop: np.ndarray
    actions: np.ndarray
    probs: np.ndarray
    scale: float = 1.0

    def arguments(self, rows: np.ndarray | slice) -> tuple:
        return self.start[rows], self.stop[rows], self.actions, self.probs, self.scale

    def matrix(self, rows: slice, n_actions: int) -> sparse.csr_matrix:
        counts = self.stop[rows] - self.start[rows]
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = np.repeat(self.start[rows] - starts[:-1], counts) + np.arange(starts[-1])
        probs = self.scale * self.probs[entries].astype(np.float64)
        return sparse.csr_matrix((probs, self.actions[entries], starts), (len(counts), n_actions))


class Mixture(PolicyRows):
    """Round i's distribution is `shared[segment[i]]`, times any `factor[i]`, plus its `listed`.

    Either part may be absent, and a listed action may take its shared probability away.
    Nothing here costs rounds x actions, except `block`.
    """

    def __init__(
        self,
        name: str,
        action: np.ndarray,
        n_actions: int,
        shared: np.ndarray | None = None,
        segment: np.ndarray | None = None,
        listed: Listed | None = None,
        factor: np.ndarray | None = None,
    ) -> None:
        super().__init__(name, action, n_actions)
        self.shared = np.broadcast_to(0.0, (1, n_actions)) if shared is None else shared
        self.has_shared = shared is not None
        self.segment = np.zeros(len(action), np.int32) if segment is None else segment
        self._listed, self.factor = listed, factor

    @cached_property
    def listed(self) -> Listed | None:
        return self._listed

    def weighed(self, shared: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Numbers from the shared part, with a row per round, as far as it counts in each."""
        return (
            shared
            if self.factor is None
            else shared * self.factor[rows].reshape(-1, *[1] * (shared.ndim - 1))
        )

    @property
    def needs_scan(self) -> bool:
        return False

    @cached_property
    def logged(self) -> np.ndarray:
        return self.probabilities(self.action[:, None])[:, 0]

    @cached_property
    def mass(self) -> np.ndarray:
        return self._summed() if self.single is None else len(self) * self.single

    def _summed(self) -> np.ndarray:
        def work(lane: Iterator[slice]) -> np.ndarray:
            mass, rounds = np.zeros(self.n_actions), np.zeros(len(self.shared))
            for rows in lane:
                factor = None if self.factor is None else self.factor[rows]
                rounds += np.bincount(self.segment[rows], factor, len(rounds))
                if self.listed:
                    kernels.add_mass(*self.listed.arguments(rows), mass)
            return mass + np.einsum("s,sa->a", rounds, self.shared) if self.has_shared else mass

        return np.sum(in_lanes(len(self), ROWS_PER_BLOCK, work), axis=0)

    @cached_property
    def has_zeros(self) -> bool:
        return self.factor is not None or not self.shared.all()

    @property
    def single(self) -> np.ndarray | None:
        return self.shared[0] if self.listed is None and len(self.shared) == 1 else None

    def block(self, rows: slice) -> np.ndarray:
        block = self.weighed(self.shared[self.segment[rows]], rows)
        if self.listed:
            block += self.listed.matrix(rows, self.n_actions).toarray()
        return block

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> Mixture:
        listed = self.listed and Listed(*self.listed.arguments(rows))
        shared = self.shared if self.has_shared else None
        factor = None if self.factor is None else self.factor[rows]
        return Mixture(
            self.name, action, self.n_actions, shared, self.segment[rows], listed, factor
        )

    def scaled(self, values: Values) -> PolicyRows:
        if callable(values):
            return super().scaled(values)
        listed = None
        if self.listed:
            matrix = self.listed.matrix(slice(None), self.n_actions)
            probs = matrix.data * values[matrix.indices]
            listed = Listed(matrix.indptr[:-1], matrix.indptr[1:], matrix.indices, probs)
        shared = self.shared * values if self.has_shared else None
        return Mixture(
            self.name, self.action, self.n_actions, shared, self.segment, listed, self.factor
        )

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        segment = self.segment[:, None]
        probs = (
            self.weighed(look_up(self.shared, segment, actions))
            if self.has_shared
            else np.zeros(actions.shape)
        )
        if listed := self.listed:
            for_blocks(
                len(self),
                ROWS_PER_BLOCK // 4,
                lambda rows: kernels.add_listed(
                    *listed.arguments(rows), actions[rows], probs[rows]
                ),
            )
        return probs

    def in_cells(self, cell: np.ndarray, n_cells: int, own: np.ndarray) -> np.ndarray:
        """What all but `shared` gives to each round's `own` cell. `cell` has each item's."""
        probs = np.zeros(len(self))
        if listed := self.listed:
            for_blocks(
                len(self),
                ROWS_PER_BLOCK,
                lambda rows: kernels.add_in(*listed.arguments(rows), cell, own[rows], probs[rows]),
            )
        return probs

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        drawn = np.empty(uniforms.shape, np.int32)
        cdfs = np.cumsum(self.shared, axis=1) if self.has_shared else np.zeros(self.shared.shape)
        nothing = np.zeros(len(self), np.int64)
        factor = self.weighed(np.ones(len(self)))
        listed = self.listed or Listed(nothing, nothing, nothing[:0], np.zeros(0))
        for_blocks(
            len(self),
            ROWS_PER_BLOCK,
            lambda rows: kernels.invert_mixture(
                cdfs,
                self.segment[rows],
                factor[rows],
                *listed.arguments(rows),
                uniforms[rows],
                drawn[rows],
            ),
        )
        return drawn

    def listing(self) -> sparse.csr_matrix | None:
        if self.listed:
            is_all = not self.has_shared and self.factor is None
            return self.listed.matrix(slice(None), self.n_actions) if is_all else None
        shared = sparse.csr_matrix(self.shared)
        return shared[self.segment] if np.diff(shared.indptr).max() <= MAX_LISTING else None

    def summed_by(self, group: np.ndarray, count: np.ndarray, n_groups: int) -> sparse.csr_matrix:
        """`(groups, actions)`, of a policy that is all listed or all shared."""
        if self.listed:
            probs, row = self.listed.matrix(slice(None), self.n_actions), np.arange(len(self))
        else:
            probs, row = sparse.csr_matrix(self.shared), self.segment
        return sparse.csr_matrix((1.0 * count, (group, row)), (n_groups, probs.shape[0])) @ probs

    def spread(self, values: np.ndarray) -> np.ndarray:
        totals = [
            np.bincount(self.segment, column, len(self.shared)) for column in self.weighed(values).T
        ]
        spread = self.shared.T @ np.column_stack(totals)
        if self.listed:
            for rows in slices(len(self), 16 * ROWS_PER_BLOCK):
                spread += self.listed.matrix(rows, self.n_actions).T @ values[rows]
        return spread


def look_up(table: np.ndarray, segment: np.ndarray, column: np.ndarray) -> np.ndarray:
    """`table[segment, column]`, at the cost of one gather when there is one segment."""
    return table[0].take(column) if len(table) == 1 else table[segment, column]
