"""Weights from a known p(e|a)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks import as_codes, as_numbers, check_actions, check_distributions, require
from ..columns import Columns
from .base import Problem, WeightModel
from .bayes import BayesWeighting
from .catalog import Catalog, CatalogWeighting
from .function import FunctionWeighting
from .table import TableWeighting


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

    def bind(self, problem: Problem) -> BayesWeighting:
        if callable(self.p_e_a):
            return FunctionWeighting(problem, self.p_e_a)
        log = problem.log
        p_e_a = as_numbers(self.p_e_a, "p_e_a", (3,))
        n_actions, n_cat, n_dims = p_e_a.shape
        check_actions(n_actions, "p_e_a", log.n_actions)
        codes = as_codes(log.given_embedding, "action_embed", (2,), n_cat).astype(np.int32, "C")
        if codes.shape[1] != n_dims:
            raise ValueError(
                f"`action_embed` must have one column per dimension of `p_e_a` ({n_dims}), "
                f"but it has {codes.shape[1]}"
            )
        check_distributions(p_e_a, "p_e_a")
        table = np.ascontiguousarray(p_e_a.T, np.float64).reshape(-1, n_actions)
        sizes = (n_cat,) * n_dims
        if not table.all():
            possible = p_e_a[log.action[:, None], codes, np.arange(n_dims)] > 0
            rule = "have a probability above 0 in `p_e_a`, given the logged `action`"
            require(possible, "action_embed", rule, codes)
        if np.count_nonzero(table) == n_actions * n_dims:
            features = Columns(p_e_a.argmax(axis=1).astype(np.int32), sizes)
            return CatalogWeighting(problem, Catalog(features))
        return TableWeighting(problem, Columns(codes, sizes), table)
