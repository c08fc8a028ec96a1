"""Weights on clusters of actions that change from round to round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.categories import Columns, Dims
from ..policies import PolicyRows, sweep
from ..policies.dense import at_positions
from ..policies.pair import Draws, Pair
from ..validation import as_codes, check_actions, check_rows
from .core.model import WeightModel
from .core.weighting import BayesWeighting, Embeddings


@dataclass(frozen=True, eq=False)
class ClusterWeights(WeightModel):
    """Exact weights for a clustering c(x, a) that may depend on the context, as in OffCEM.

    w(x, c) = pi(c|x) / pi_0(c|x), where a policy's probability of a cluster is the sum over the
    actions that are in it in that round. `action_embed` is not used.

    Parameters
    ----------
    clusters
        Each action's cluster in each round, as `(n_rounds, n_actions)` or
        `(n_rounds, n_actions, len_list)` integers from 0; or `(n_actions,)` if they never change.
    """

    clusters: Any

    def bind(self, pair: Pair, draws: Draws) -> BayesWeighting:
        log = pair.log
        clusters = as_codes(self.clusters, "clusters", (1, 2, 3))
        if clusters.ndim == 1:
            clusters = np.broadcast_to(clusters, (len(log), len(clusters)))
        check_rows(len(clusters), "clusters", len(log))
        check_actions(clusters.shape[1], "clusters", log.n_actions)
        clusters, position = at_positions(clusters, log, "clusters")
        if position is not None:
            clusters = clusters[np.arange(len(log)), :, position]
        if clusters.max() > clusters.size:  # Renumber sparse labels, such as hashes.
            clusters = np.unique(clusters, return_inverse=True)[1].reshape(clusters.shape)
        return ClusterWeighting(pair, draws, clusters)


class ClusterWeighting(BayesWeighting):
    is_deterministic = True

    def __init__(self, pair: Pair, draws: Draws, clusters: np.ndarray) -> None:
        super().__init__(pair, draws)
        self._clusters = clusters
        self._rounds = np.arange(len(clusters))
        self._n_clusters = int(clusters.max()) + 1

    @cached_property
    def embedding(self) -> Columns:
        return self.embedding_of(self.logged())

    def embedding_of(self, sample: Embeddings) -> Columns:
        cluster = self._clusters[self._rounds[sample.rounds], sample.action]
        return Columns(cluster.astype(np.int32)[:, None], (self._n_clusters,))

    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Embeddings, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        rounds = self._rounds[sample.rounds]
        cluster = self.embedding_of(sample).codes
        out = np.empty((2, len(subsets), len(rounds)))

        def visit(rows: slice, *blocks: np.ndarray) -> None:
            members = self._clusters[rounds[rows]] == cluster[rows]
            for p, block in enumerate(blocks):
                out[p, :, rows] = block.sum(axis=1, where=members, dtype=np.float64)

        sweep([first, second], visit)
        return list(out)
