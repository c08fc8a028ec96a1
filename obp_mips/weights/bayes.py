"""Weights from a model of p(e|x, a), summed over the actions under each policy."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..columns import Columns, Dims
from ..parallel import stride
from ..policies import PolicyRows, support
from ..policies.base import Values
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

    def thinned(self, step: int) -> Sample:
        """Every `step`-th entry of a draw for all rounds."""
        kept = np.arange(0, len(self.action), step)
        source = None if self.source is None else np.arange(len(self.action))[self.source][kept]
        return Sample(kept, self.action[kept], source, self.fresh and self.fresh.take(kept))


class BayesWeighting(Weighting):
    #: Whether the action determines the embedding.
    is_deterministic = False

    @abstractmethod
    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Sample, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        """For each policy, `(subsets, rounds)` of sum_a policy(a|x) p(e|x, a).

        The two may share any positive factor per subset and round.
        """

    @abstractmethod
    def samples(self) -> Iterator[tuple[Sample, np.ndarray]]:
        """The draws of `target_draws`. The first `n_draws` follow `problem.target_actions`."""

    @property
    def bayes(self) -> BayesWeighting:
        return self

    @property
    def has_full_support(self) -> bool:
        return not self.problem.logging.has_zeros

    def cell_probabilities(self, dims: Dims) -> Any:
        """p(e|a) as an `(actions, embeddings)` matrix, or None if that is too large to list."""
        return None

    def logged(self, rounds: Rows = slice(None)) -> Sample:
        return Sample(rounds, self.problem.log.action[rounds], source=rounds)

    def embedding_of(self, sample: Sample) -> Columns:
        if sample.fresh is not None:
            return sample.fresh
        assert sample.source is not None
        return self.embedding.take(sample.source)

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        problem = self.problem
        return divide(*self.marginals(problem.target, problem.logging, self.logged(), subsets))

    def posterior_mean(self, values: Values, sample: Sample) -> np.ndarray:
        """The mean of `values` under pi_0(a|x, e). It is NaN for an unsupported embedding."""
        logging = self.problem.logging.take(sample.rounds)
        return divide(*self.marginals(logging.scaled(values), logging, sample, [self.dims]))[0]

    def unsupported_mass(self, dims: Dims) -> float:
        if self.has_full_support:
            return 0.0
        target, logging = self.problem.target, self.problem.logging
        if support.is_small(target) and (cells := self.cell_probabilities(dims)) is not None:
            return support.exact_lost_mass(target, logging, cells)
        return self._drawn_unsupported_mass(dims)

    def _drawn_unsupported_mass(self, dims: Dims) -> float:
        problem = self.problem
        total, step = 0.0, stride(len(problem.log) * problem.n_draws, support.N_DRAWS)
        for sample, share in self.samples():
            sample = sample.thinned(step)
            logging = problem.logging.take(sample.rounds)
            found = self.marginals(logging, logging, sample, [dims])[0][0]
            total += np.mean(share[sample.rounds] * (found == 0))
        return float(np.clip(total, 0, 1))
