"""A weight model applied to one batch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...alerts import Alert
from ...numerics.categories import Columns, Dims
from ...numerics.sampling import Rows
from ...policies import PolicyRows, support
from ...policies.base import Values
from ...policies.pair import Draws, Pair
from ...validation import require

MAX_LISTED_EMBEDDINGS = 256
MAX_WEIGHT = 1e40


@dataclass(frozen=True)
class Embeddings:
    """One embedding for each of some rounds: the logged ones, or draws."""

    rounds: Rows  # The rounds whose contexts and policies apply.
    action: np.ndarray  # For each embedding, an action that can produce it.
    source: Rows | None = None  # The logged rounds that the embeddings come from, if they do.
    fresh: Columns | None = None  # The embeddings, if neither `source` nor `action` gives them.

    def take(self, kept: np.ndarray) -> Embeddings:
        """Narrow a draw that covers all rounds to the rounds `kept`."""
        source = None if self.source is None else np.arange(len(self.action))[self.source][kept]
        fresh = None if self.fresh is None else self.fresh.take(kept)
        return Embeddings(kept, self.action[kept], source, fresh)


class Weighting(ABC):
    """The weights of one batch of rounds, for one target policy."""

    #: Whether `bayes` gives the true pi_0(a|x, e), which the check for a direct effect needs.
    knows_posterior = True

    def __init__(self, pair: Pair, draws: Draws) -> None:
        self.pair, self.draws = pair, draws

    @property
    def embedding(self) -> Columns:
        """The embedding of each logged round."""
        return self.pair.log.embedding

    @property
    def dims(self) -> Dims:
        return self.embedding.dims

    @property
    def cost(self) -> float:
        """Roughly the arithmetic operations that one subset takes."""
        return len(self.pair.log) * self.pair.log.n_actions * len(self.dims)

    def learn(self, subsets: Sequence[Dims]) -> None:  # noqa: B027
        """Fit on these rounds whatever the weights of other batches need for each subset."""

    def weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        """`(subsets, rounds)` weights, each on a subset of the embedding's dimensions."""
        weights = self.unchecked_weights(subsets)
        self.pair.check_logged_actions()
        rule = "be an embedding that the logging policy could have produced, with a finite weight"
        for row in weights:
            if not row.max() <= MAX_WEIGHT:
                number = self.pair.log.number[np.argmin(row <= MAX_WEIGHT)]
                require(np.isfinite(row), "action_embed", rule, row)
                raise ValueError(
                    f"A weight must be at most {MAX_WEIGHT:g}, but row {number} has {row.max():g}: "
                    "the logging policy gives what was shown there next to no probability"
                )
        return weights

    @abstractmethod
    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray: ...

    @abstractmethod
    def unsupported_mass(self, dims: Dims) -> float:
        """The target's probability of what these weights cannot reach from the logging policy."""

    @property
    def bayes(self) -> BayesWeighting | None:
        """The model of p(e|x, a) behind these weights, or one that can stand in for it."""
        return None

    @property
    def estimation_variance(self) -> float:
        """The variance that estimating p(e|a) adds, per unit of variance in q(x, e) given a."""
        bayes = self.bayes
        return 0.0 if bayes is None or bayes is self else bayes.estimation_variance

    def sampling_variance(self, dims: Dims) -> float:
        """The variance that `learn` adds by seeing only a sample of the log, in the same unit."""
        return 0.0

    @property
    def unknown_mass(self) -> float:
        """The target's probability that these weights treat as if it were the logging policy's."""
        return 0.0

    def target_draws(self, exact: bool = False) -> Iterator[tuple[Columns, np.ndarray]]:
        """Embeddings e and shares s, per round, with sum s f(e) unbiased for E_target f(e).

        With `exact`, the sum equals it wherever the embeddings are few enough to list.
        """
        bayes = self.bayes
        assert bayes is not None
        return ((bayes.embedding_of(drawn), share) for drawn, share in bayes.samples(exact))

    def alerts(self) -> Iterator[Alert]:
        """What the weights assume that the log contradicts, or cannot confirm."""
        return iter(())


class BayesWeighting(Weighting):
    """Weights from a model of p(e|x, a), summed over the actions under each policy."""

    #: Whether the context and the action determine the embedding.
    is_deterministic = False

    @abstractmethod
    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Embeddings, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        """For each policy, `(subsets, rounds)` of sum_a policy(a|x) p(e|x, a).

        The two may share any positive factor per subset and round.
        """

    def samples(self, exact: bool = False) -> Iterator[tuple[Embeddings, np.ndarray]]:
        """The draws of `target_draws`. By default each follows from its action."""
        for action, share in self.draws.with_shares(MAX_LISTED_EMBEDDINGS if exact else 0):
            yield Embeddings(slice(None), action), share

    @property
    def bayes(self) -> BayesWeighting:
        return self

    @property
    def has_full_support(self) -> bool:
        return not self.pair.logging.has_zeros

    def cell_probabilities(self, dims: Dims) -> Any:
        """p(e|a) as an `(actions, embeddings)` matrix, or None if that is too large to list."""
        return None

    def logged(self, rounds: Rows = slice(None)) -> Embeddings:
        return Embeddings(rounds, self.pair.log.action[rounds], source=rounds)

    def embedding_of(self, sample: Embeddings) -> Columns:
        if sample.fresh is not None:
            return sample.fresh
        assert sample.source is not None
        return self.embedding.take(sample.source)

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        pair = self.pair
        return divide(*self.marginals(pair.target, pair.logging, self.logged(), subsets))

    def posterior_mean(self, values: Values, sample: Embeddings) -> np.ndarray:
        """The mean of `values` under pi_0(a|x, e). It is NaN for an unsupported embedding."""
        logging = self.pair.logging.take(sample.rounds)
        return divide(*self.marginals(logging.scaled(values), logging, sample, [self.dims]))[0]

    def unsupported_mass(self, dims: Dims) -> float:
        if self.has_full_support:
            return 0.0
        target, logging = self.pair.target, self.pair.logging
        cells = self.cell_probabilities(dims) if support.is_small(target) else None
        if cells is not None:
            return support.exact_lost_mass(target, logging, cells)
        rounds = self.pair.log.sample(support.N_DRAWS // self.draws.count)
        logging = logging.take(rounds)
        exposure = None if self.pair.exposure is None else self.pair.exposure[rounds]
        total = 0.0
        for drawn, share in self.samples():
            marginal = self.marginals(logging, logging, drawn.take(rounds), [dims])[0][0]
            total += np.average(share[rounds] * (marginal == 0), weights=exposure)
        return float(np.clip(total, 0, 1))


def policies_of(
    weightings: Mapping[str, Weighting], by_slot: bool = False
) -> dict[str | None, PolicyRows]:
    """A batch's targets by name and then, if it is known, its logging policy under None.

    They are those that the weights compare or, if `by_slot`, those that were served.
    """
    pairs = {k: w.draws.pair if by_slot else w.pair for k, w in weightings.items()}
    policies: dict[str | None, PolicyRows] = {name: pair.target for name, pair in pairs.items()}
    logging = next(iter(pairs.values())).known_logging
    if logging:
        policies[None] = logging
    return policies


def divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide in place. A zero denominator is reported later, with its row and its cause."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.divide(numerator, denominator, out=numerator)
