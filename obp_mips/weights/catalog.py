"""Weights from fixed item features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..log import Log
from ..numerics.categories import (
    Columns,
    Dims,
    as_table,
    combine,
    encode,
    group,
    representatives,
    split_columns,
)
from ..numerics.compiling import kernel
from ..policies import PolicyRows, Shortlist, sweep
from ..policies.blend import Blend
from ..policies.floors import Cells
from ..policies.pair import Draws, Pair
from ..validation import check_actions, require
from .core.model import WeightModel
from .core.weighting import BayesWeighting, Embeddings

MAX_CACHED = 16  # The size of each cache of results that cost a pass over the catalogue.


@dataclass(frozen=True, eq=False)
class CatalogWeights(WeightModel):
    """Exact weights, when every item has fixed features.

    The weight is the target policy's probability of showing any item with the logged item's
    features, over the logging policy's.

    Parameters
    ----------
    action_features
        An array or DataFrame with one row per action. Items match on equal values, so bin a
        continuous feature first. `action_embed` may be left out; if given, it must agree.
    """

    action_features: Any

    @property
    def works_in_parts(self) -> bool:
        return True

    def bind(self, pair: Pair, draws: Draws) -> CatalogWeighting:
        return CatalogWeighting(pair, draws, self.action_features)

    def checked(self, log: Log) -> CatalogWeights:
        table = as_table(self.action_features, "action_features")
        check_actions(len(table), "action_features", log.n_actions)
        features = encode(table, "action_features")
        if log.action_embed is not None:
            if log.action_embed.shape[1] != table.shape[1]:
                raise ValueError(
                    f"`action_embed` must have the {table.shape[1]} columns of `action_features`, "
                    f"or be left out, but it has {log.action_embed.shape[1]}"
                )
            pairs = zip(split_columns(log.action_embed), split_columns(table), strict=True)
            for dim, (logged, listed) in enumerate(pairs):
                rule = f"equal the logged action's row of `action_features` in column {dim}"
                require(_same(logged, listed[log.action]), "action_embed", rule, logged)
        return CatalogWeights(Catalog(features))


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare elements as values, and also as text, since a pandas category is read as text."""
    same = first.astype(object) == second.astype(object)
    return same if same.all() else same | (first.astype(str) == second.astype(str))


class Catalog:
    """Items grouped into cells of equal features. One catalogue can serve many logs."""

    def __init__(self, features: Columns) -> None:
        self.features = features
        exact = [features.exact(dim) for dim in features.dims]
        self.cell, self.n_cells = combine(exact)
        first = representatives(self.cell, self.n_cells)
        self._cell_features = [column[first] for column in exact]
        self._coarse: dict[Dims, tuple[np.ndarray, int]] = {}
        self._shared: dict[tuple[int, Dims], tuple[np.ndarray, np.ndarray]] = {}

    def merged(self, dims: Dims) -> tuple[np.ndarray, int]:
        """The coarser cell that each cell falls in when only `dims` count."""
        return combine([self._cell_features[dim] for dim in dims])

    def cells(self, dims: Dims) -> tuple[np.ndarray, int]:
        """The cell of each item when only `dims` count."""
        if dims == self.features.dims:
            return self.cell, self.n_cells
        cached = self._coarse.get(dims)
        if cached is None:
            if len(self._coarse) >= MAX_CACHED:
                self._coarse = {}
            coarse, n_cells = self.merged(dims)
            cached = self._coarse[dims] = coarse[self.cell], n_cells
        return cached

    def shared_mass(self, shared: np.ndarray, dims: Dims) -> np.ndarray:
        """Sum `(segments, items)` probabilities into `(segments, cells)`, and cache the result."""
        key = (id(shared), dims)
        cached = self._shared.get(key)
        if cached is None or cached[0] is not shared:  # An id means nothing in another process.
            if len(self._shared) >= MAX_CACHED:
                self._shared = {}
            # Holding on to `shared` stops its id from being reused.
            cached = self._shared[key] = shared, _pool(shared, *self.cells(dims))
        return cached[1]


class CatalogWeighting(BayesWeighting):
    is_deterministic = True

    def __init__(self, pair: Pair, draws: Draws, catalog: Catalog) -> None:
        super().__init__(pair, draws)
        self.catalog = catalog

    @cached_property
    def embedding(self) -> Columns:
        return self.embedding_of(self.logged())

    @property
    def dims(self) -> Dims:
        return self.catalog.features.dims

    @property
    def cost(self) -> float:
        n_rounds, n_actions = len(self.pair.log), self.pair.log.n_actions
        if isinstance(self.pair.target, Shortlist) and isinstance(self.pair.logging, Shortlist):
            return 100 * (n_rounds + n_actions)
        return n_rounds * self.catalog.n_cells

    def embedding_of(self, sample: Embeddings) -> Columns:
        return self.catalog.features.take(sample.action)

    def cell_probabilities(self, dims: Dims) -> sparse.csr_matrix:
        cell, _ = self.catalog.cells(dims)
        return sparse.csr_matrix((np.ones(len(cell)), cell, np.arange(len(cell) + 1)))

    def unsupported_mass(self, dims: Dims) -> float:
        target, logging = self.pair.target, self.pair.logging
        shared = logging.single if logging.has_zeros else None
        if shared is not None:
            cell, _ = self.catalog.cells(dims)
            return float(target.mass[np.bincount(cell, shared)[cell] == 0].sum()) / len(target)
        return super().unsupported_mass(dims)

    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Embeddings, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        return [self._marginal(policy, sample.action, subsets) for policy in (first, second)]

    def _marginal(
        self, policy: PolicyRows, action: np.ndarray, subsets: Sequence[Dims]
    ) -> np.ndarray:
        if isinstance(policy, Blend):
            parts = zip(policy.shares, policy.parts, strict=True)
            terms = [share * self._marginal(part, action, subsets) for share, part in parts]
            return np.sum(terms, axis=0)
        if isinstance(policy, Shortlist):
            return self._shortlist_marginal(policy, action, subsets)
        return self._dense_marginal(policy, action, subsets)

    def _shortlist_marginal(
        self, policy: Shortlist, action: np.ndarray, subsets: Sequence[Dims]
    ) -> np.ndarray:
        out = np.empty((len(subsets), len(action)))
        for probs, dims in zip(out, subsets, strict=True):
            cell, n_cells = self.catalog.cells(dims)
            summed = partial(self.catalog.shared_mass, dims=dims)
            probs[:] = policy.in_cells(Cells(cell, n_cells, cell.take(action), summed))
        return out

    def _dense_marginal(
        self, policy: PolicyRows, action: np.ndarray, subsets: Sequence[Dims]
    ) -> np.ndarray:
        catalog = self.catalog
        # For several subsets, sum each row into the finest cells once and work from those.
        pooled = len(subsets) > 1
        logged = catalog.cell[action] if pooled else action
        cells = [catalog.merged(dims) if pooled else catalog.cells(dims) for dims in subsets]
        groups = [(cell, *group(cell, n_cells)) for cell, n_cells in cells]
        out = np.empty((len(subsets), len(action)))

        def visit(rows: slice, block: np.ndarray) -> None:
            if pooled:
                block = _pool(block, catalog.cell, catalog.n_cells)
            for s, (cell, members, starts) in enumerate(groups):
                _sum_members(block, cell[logged[rows]], members, starts, out[s, rows])

        sweep([policy], visit)
        return out


def _pool(block: np.ndarray, cell: np.ndarray, n_cells: int) -> np.ndarray:
    """Each row's sum over the items of each cell."""
    cell = cell.astype(np.intp)
    return np.array([np.bincount(cell, row, n_cells) for row in block])


@kernel
def _sum_members(
    block: np.ndarray, logged: np.ndarray, members: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> None:
    """Set `out[i]` to the sum of row i of `block` over the members of cell `logged[i]`."""
    for i in range(len(block)):
        total = 0.0
        for member in members[starts[logged[i]] : starts[logged[i] + 1]]:
            total += block[i, member]
        out[i] = total
