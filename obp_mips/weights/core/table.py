"""Weights from a table of p(e_k|a), with dimensions independent given the action."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import khatri_rao

from ...numerics.categories import Columns, Dims, combine, group
from ...numerics.threads import for_blocks
from ...policies import PolicyRows, Shortlist, sweep
from ...policies.floors import SharedFloor
from ...policies.pair import Draws, Pair
from . import table_kernels
from .weighting import MAX_LISTED_EMBEDDINGS, BayesWeighting, Embeddings


class _Rounds(NamedTuple):
    """The arrays with a row per round that the table kernels take, in their order."""

    table_rows: np.ndarray
    leave_one_out: np.ndarray
    action: np.ndarray

    def take(self, rows: slice) -> _Rounds:
        return _Rounds(self.table_rows[rows], self.leave_one_out[rows], self.action[rows])


class TableWeighting(BayesWeighting):
    """`table` has one row per (dimension, category), in that order, and one column per action.

    `leave_one_out` has a factor per round and dimension: see `table_kernels.py`.
    """

    def __init__(
        self,
        pair: Pair,
        draws: Draws,
        embedding: Columns,
        table: np.ndarray,
        leave_one_out: np.ndarray | None = None,
    ) -> None:
        super().__init__(pair, draws)
        self._embedding = embedding
        self.table = table
        self._leave_one_out = leave_one_out
        self.offsets = np.cumsum((0, *embedding.sizes)).astype(np.int32)

    @property
    def embedding(self) -> Columns:
        return self._embedding

    @property
    def has_full_support(self) -> bool:
        return super().has_full_support or bool(self.table.all())

    def rows_of(self, dim: int) -> np.ndarray:
        return self.table[self.offsets[dim] : self.offsets[dim + 1]]

    def cell_probabilities(self, dims: Dims) -> np.ndarray | None:
        if math.prod(self.embedding.sizes[dim] for dim in dims) > MAX_LISTED_EMBEDDINGS:
            return None
        return reduce(khatri_rao, map(self.rows_of, dims)).T

    def samples(self, exact: bool = False) -> Iterator[tuple[Embeddings, np.ndarray]]:
        cells = self.cell_probabilities(self.dims) if exact else None
        if cells is not None:
            yield from self._every_embedding(cells)
            return
        rng = self.draws.rng("embeddings")
        cdfs = [self.rows_of(dim).cumsum(axis=0) for dim in self.dims]
        # A Latin hypercube in each round: every dimension's uniforms are evenly spaced.
        offsets = rng.random((len(cdfs), len(self.pair.log)))
        steps = np.array([rng.permutation(self.draws.count) for _ in cdfs]).T / self.draws.count
        for action, step in zip(self.draws.actions.T, steps, strict=True):
            codes = np.zeros((len(action), len(cdfs)), np.int32)
            for dim, cdf in enumerate(cdfs):
                uniform = (offsets[dim] + step[dim]) % 1 * cdf[-1].take(action)
                codes[:, dim] = sum(level.take(action) <= uniform for level in cdf[:-1])
            fresh = Columns(codes, self.embedding.sizes)
            yield Embeddings(slice(None), action, fresh=fresh), self.draws.share

    def _every_embedding(self, cells: np.ndarray) -> Iterator[tuple[Embeddings, np.ndarray]]:
        """Yield each possible embedding, with its probability under the target in each round."""
        n_rounds, sizes = len(self.pair.log), self.embedding.sizes
        shares = np.empty((n_rounds, cells.shape[1]))
        sweep([self.pair.target], lambda rows, block: np.matmul(block, cells, out=shares[rows]))
        for cell in np.flatnonzero(cells.any(axis=0)):
            codes = np.full((n_rounds, len(sizes)), np.unravel_index(cell, sizes), np.int32)
            action = np.full(n_rounds, cells[:, cell].argmax())
            yield Embeddings(slice(None), action, fresh=Columns(codes, sizes)), shares[:, cell]

    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Embeddings, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        index = self.embedding_of(sample).codes + self.offsets[:-1]
        if self._leave_one_out is None:
            factors = np.ones(index.shape)
        else:
            factors = self._leave_one_out[sample.source]
        rounds = _Rounds(index, factors, np.ascontiguousarray(sample.action, np.int64))
        if isinstance(first, Shortlist) and isinstance(second, Shortlist):
            return [
                np.array([self._shortlist_marginal(policy, rounds, dims) for dims in subsets])
                for policy in (first, second)
            ]
        return self._dense_marginals(first, second, rounds, subsets)

    def _dense_marginals(
        self, first: PolicyRows, second: PolicyRows, rounds: _Rounds, subsets: Sequence[Dims]
    ) -> list[np.ndarray]:
        out = np.empty((2, len(subsets), len(rounds.action)))
        # Subsets that each leave out one of the same dimensions are computed in a single pass.
        parent = np.array(sorted(set().union(*subsets)))
        drops_one = len(subsets) > 3 and all(len(dims) == len(parent) - 1 for dims in subsets)
        dropped = np.searchsorted(parent, [parent.sum() - sum(dims) for dims in subsets])

        def visit(rows: slice, *blocks: np.ndarray, mass: Any = None, sums: Any = None) -> None:
            inputs = (self.table, *rounds.take(rows))
            if drops_one:
                left_out = np.empty((2, len(parent), len(blocks[0])))
                table_kernels.drop_one(*inputs, parent, *blocks, left_out)
                out[:, :, rows] = left_out[:, dropped]
            else:
                for s, dims in enumerate(map(np.array, subsets)):
                    table_kernels.marginals(*inputs, dims, *blocks, out[:, s, rows], mass, sums)

        scans = len(subsets) == 1 and first.needs_scan and second.needs_scan
        sweep([first, second], visit, scans=scans)
        return list(out)

    def _shortlist_marginal(self, policy: Shortlist, rounds: _Rounds, subset: Dims) -> np.ndarray:
        out = np.zeros(len(policy))
        dims = np.array(subset)
        floor, listed = policy.floor, policy.listed
        if isinstance(floor, SharedFloor):  # Policies that come as arrays have no other kind.
            cell, n_cells = combine([floor.segment, *rounds.table_rows.T[dims]])
            members, starts = group(cell, n_cells)

            def add_floor(cells: slice) -> None:
                bounds = starts[cells.start : cells.stop + 1]
                table_kernels.shared_marginals(
                    self.table, *rounds, dims, floor.table, floor.segment, members, bounds, out
                )

            for_blocks(n_cells, policy.block_size, add_floor)
        if listed:

            def add_listed(rows: slice) -> None:
                table_kernels.add_listed(
                    self.table, *rounds.take(rows), dims, *listed.arguments(rows), out[rows]
                )

            for_blocks(len(policy), 2**14, add_listed)
        return out
