"""Weights from a table of p(e_k|a), with dimensions independent given the action."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import khatri_rao

from ...numerics.categories import Columns, Dims, combine, group
from ...numerics.threads import for_blocks
from ...policies import PolicyRows, Shortlist, sweep
from ...policies.floors import SharedFloor
from ...policies.pair import Draws, Pair
from . import table_kernels
from .weighting import MAX_LISTED_EMBEDDINGS, BayesWeighting, Embeddings


class TableWeighting(BayesWeighting):
    """`table` has one row per (dimension, category), in that order, and one column per action."""

    def __init__(
        self,
        pair: Pair,
        draws: Draws,
        embedding: Columns,
        table: np.ndarray,
        own_likelihoods: np.ndarray | None = None,
    ) -> None:
        super().__init__(pair, draws)
        self._embedding, self.table, self._own = embedding, table, own_likelihoods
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
        pair, rng = self.pair, self.draws.rng("embeddings")
        if exact and (cells := self.cell_probabilities(self.dims)) is not None:
            yield from self._every_embedding(cells)
            return
        cdfs = [self.rows_of(dim).cumsum(axis=0) for dim in self.dims]
        # A Latin hypercube in each round: every dimension's uniforms are evenly spaced.
        offsets = rng.random((len(cdfs), len(pair.log)))
        steps = np.array([rng.permutation(self.draws.count) for _ in cdfs]).T / self.draws.count
        for action, step in zip(self.draws.actions.T, steps, strict=True):
            codes = np.zeros((len(action), len(cdfs)), np.int32)
            for dim, cdf in enumerate(cdfs):
                uniform = (offsets[dim] + step[dim]) % 1 * cdf[-1].take(action)
                codes[:, dim] = sum(level.take(action) <= uniform for level in cdf[:-1])
            fresh = Columns(codes, self.embedding.sizes)
            yield Embeddings(slice(None), action, fresh=fresh), self.draws.share

    def _every_embedding(self, cells: np.ndarray) -> Iterator[tuple[Embeddings, np.ndarray]]:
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
        factors = np.ones(index.shape) if self._own is None else self._own[sample.source]
        rounds = (index, factors, np.ascontiguousarray(sample.action, np.int64))
        if isinstance(first, Shortlist) and isinstance(second, Shortlist):
            return [
                np.array([self._of_shortlist(policy, rounds, np.array(dims)) for dims in subsets])
                for policy in (first, second)
            ]

        out = np.empty((2, len(subsets), len(index)))
        parent = np.array(sorted(set().union(*subsets)))
        drops_one = len(subsets) > 3 and all(len(dims) == len(parent) - 1 for dims in subsets)
        dropped = np.searchsorted(parent, [parent.sum() - sum(dims) for dims in subsets])

        def visit(rows: slice, *blocks: np.ndarray, mass: Any = None, sums: Any = None) -> None:
            given = (self.table, *(array[rows] for array in rounds))
            if drops_one:
                left_out = np.empty((2, len(parent), len(blocks[0])))
                table_kernels.drop_one(*given, parent, *blocks, left_out)
                out[:, :, rows] = left_out[:, dropped]
            else:
                for s, dims in enumerate(map(np.array, subsets)):
                    table_kernels.marginals(*given, dims, *blocks, out[:, s, rows], mass, sums)

        sweep([first, second], visit, len(subsets) == 1 and first.needs_scan and second.needs_scan)
        return list(out)

    def _of_shortlist(
        self, policy: Shortlist, rounds: tuple[np.ndarray, ...], dims: np.ndarray
    ) -> np.ndarray:
        out = np.zeros(len(policy))
        if isinstance(floor := policy.floor, SharedFloor):  # Arrays have no other kind.
            members, starts = group(*combine([floor.segment, *rounds[0].T[dims]]))
            shared = (self.table, *rounds, dims, floor.table, floor.segment, members)
            for_blocks(
                len(starts) - 1,
                policy.block_size,
                lambda r: table_kernels.shared_marginals(
                    *shared, starts[r.start : r.stop + 1], out
                ),
            )
        if listed := policy.listed:
            for_blocks(
                len(policy),
                2**14,
                lambda r: table_kernels.add_listed(
                    self.table, *(array[r] for array in rounds), dims, *listed.arguments(r), out[r]
                ),
            )
        return out
