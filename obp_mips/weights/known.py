"""Weights from a known p(e|a)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..alerts import Alert
from ..log import Log
from ..numerics.categories import Columns
from ..policies.pair import Draws, Pair
from ..validation import as_codes, as_numbers, check_actions, check_distributions, require
from .catalog import Catalog, CatalogWeights
from .core import assumptions, misfit
from .core.likelihood import LikelihoodWeighting
from .core.model import WeightModel
from .core.table import TableWeighting
from .core.weighting import BayesWeighting

MIN_CHECKED_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class KnownWeights(WeightModel):
    """Exact weights, when the distribution of the embedding given the action is known.

    w(x, e) = sum_a pi(a|x) p(e|x, a) / sum_a pi_0(a|x) p(e|x, a)

    Parameters
    ----------
    p_e_a
        An `(n_actions, n_cat, n_dims)` array of p(e_k = c|a), for dimensions that are independent
        given the action. Pad a dimension that has fewer categories with zeros.

        Or, for continuous, dependent or context-dependent embeddings, a function
        `(context, action_embed) -> (rows, n_actions)` of each row's likelihood under each action.
        It is called on blocks of rows, from several threads. It may instead return one factor per
        dimension, `(rows, n_actions, n_dims)`, which makes selection cheap and cannot underflow.
    """

    p_e_a: np.ndarray | Callable[..., np.ndarray]

    def bind(self, pair: Pair, draws: Draws) -> BayesWeighting:
        if callable(self.p_e_a):
            return LikelihoodWeighting(pair, draws, self.p_e_a)
        n_actions, n_cat, n_dims = self.p_e_a.shape
        codes = np.asarray(pair.log.action_embed).astype(np.int32, "C")
        table = np.ascontiguousarray(self.p_e_a.T, np.float64).reshape(-1, n_actions)
        return KnownWeighting(pair, draws, Columns(codes, (n_cat,) * n_dims), table)

    def checked(self, log: Log) -> WeightModel:
        if callable(self.p_e_a):
            return self
        p_e_a = as_numbers(self.p_e_a, "p_e_a", (3,))
        n_actions, n_cat, n_dims = p_e_a.shape
        check_actions(n_actions, "p_e_a", log.n_actions)
        codes = as_codes(log.given_embedding, "action_embed", (2,), n_cat)
        if codes.shape[1] != n_dims:
            raise ValueError(
                f"`action_embed` must have one column per dimension of `p_e_a` ({n_dims}), "
                f"but it has {codes.shape[1]}"
            )
        check_distributions(p_e_a, "p_e_a")
        if not p_e_a.all():
            possible = p_e_a[log.action[:, None], codes, np.arange(n_dims)] > 0
            rule = "have a probability above 0 in `p_e_a`, given the logged `action`"
            require(possible, "action_embed", rule, codes)
        if np.count_nonzero(p_e_a) == n_actions * n_dims:  # Each action has one embedding.
            features = Columns(p_e_a.argmax(axis=1).astype(np.int32), (n_cat,) * n_dims)
            return CatalogWeights(Catalog(features))
        return KnownWeights(p_e_a)


class KnownWeighting(TableWeighting):
    def alerts(self) -> Iterator[Alert]:
        log = self.pair.log
        tables = [self.rows_of(dim) for dim in self.dims]
        yield from misfit.table_alerts(log, self.embedding, tables)
        # Known weights take little time, and this check should not be most of it.
        n_rounds = max(MIN_CHECKED_ROUNDS, len(log) // 8)
        stochastic = [dim for dim, table in enumerate(tables) if table.max(axis=0).min() < 1]
        yield from assumptions.alerts_for(log, self.embedding, stochastic, "`p_e_a`", n_rounds)
