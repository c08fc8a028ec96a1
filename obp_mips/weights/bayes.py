"""Weights from a model of p(e|x, a), summed over the actions under each policy."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..columns import Columns, Dims
from ..policies import PolicyRows
from .base import Weighting, divide

Rows = slice | np.ndarray


@dataclass(frozen=True)
class Sample:
    """Embeddings, one for each of some rounds: the logged ones, or draws.

    Attributes
    ----------
    rounds
        The rounds whose contexts and policies apply.
    action
        An action that can produce each embedding.
    source
        The logged rounds that the embeddings come from, if they come from the log.
    fresh
        The embeddings, if they do not come from the log and do not follow from `action`.
    """

    rounds: Rows
    action: np.ndarray
    source: Rows | None = None
    fresh: Columns | None = None


class BayesWeighting(Weighting):
    @abstractmethod
    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Sample, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        """For each policy, `(subsets, rounds)` of sum_a policy(a|x) p(e|x, a).

        The two may share any positive factor per subset and round.
        """

    def logged(self, rounds: Rows = slice(None)) -> Sample:
        return Sample(rounds, self.problem.log.action[rounds], source=rounds)

    def embedding_of(self, sample: Sample) -> Columns:
        if sample.fresh is not None:
            return sample.fresh
        assert sample.source is not None
        return self.embedding.take(sample.source)

    def _weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        problem = self.problem
        return divide(*self.marginals(problem.target, problem.logging, self.logged(), subsets))
