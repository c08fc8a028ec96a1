"""What a weight model is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..checks import require
from ..columns import Columns, Dims
from ..log import Log
from ..policies import PolicyRows

if TYPE_CHECKING:
    from .bayes import BayesWeighting

# Draws from the target policy, over all rounds. Their noise is then far below the log's own.
TOTAL_DRAWS = 2**17


def n_draws_for(n_rounds: int) -> int:
    return min(32, max(4, TOTAL_DRAWS // n_rounds))


def stratified(uniforms: np.ndarray, n_draws: int) -> np.ndarray:
    """For each uniform, a row of `n_draws` evenly spaced ones."""
    return (np.arange(n_draws) + uniforms[:, None]) / n_draws


@dataclass(frozen=True)
class Problem:
    """A log, the policy to evaluate and, if it was kept, the policy that made the log."""

    log: Log
    target: PolicyRows
    known_logging: PolicyRows | None
    random_state: int

    @property
    def logging(self) -> PolicyRows:
        assert self.known_logging is not None
        return self.known_logging

    def check_logged_actions(self) -> None:
        """Call this after the first sweep, when the summary costs nothing more."""
        if self.known_logging is not None:
            logged = self.logging.logged
            rule = "give each logged `action` a probability above 0"
            require(logged > 0, self.logging.name, rule, logged)

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each use, so that no step shifts another's draws."""
        return np.random.default_rng([self.random_state, *purpose.encode()])

    @property
    def n_draws(self) -> int:
        return n_draws_for(len(self.log))

    @cached_property
    def target_actions(self) -> np.ndarray:
        """`(rounds, n_draws)` actions from the target policy, stratified within each round."""
        return self.target.sample(
            stratified(self.rng("target").random(len(self.log)), self.n_draws)
        )

    @cached_property
    def equal_share(self) -> np.ndarray:
        return np.full(len(self.log), 1 / self.n_draws)

    @cached_property
    def unlogged_action_mass(self) -> float:
        return float(self.target.mass[self.log.action_counts == 0].sum()) / len(self.log)


class WeightModel(ABC):
    """A way to get the marginal importance weight w(x, e) = p(e|x, target) / p(e|x, logging)."""

    needs_logging: ClassVar[bool] = True

    @abstractmethod
    def bind(self, problem: Problem) -> Weighting:
        """Apply the model to one problem, leaving the model unchanged."""


class Weighting(ABC):
    """A weight model applied to one problem."""

    #: Whether `bayes` gives the true pi_0(a|x, e), which the check for a direct effect needs.
    knows_posterior = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def embedding(self) -> Columns:
        """The embedding of each logged round."""
        return self.problem.log.embedding

    @property
    def dims(self) -> Dims:
        return self.embedding.dims

    @property
    def cost(self) -> float:
        """Roughly the arithmetic operations that one subset takes."""
        return len(self.problem.log) * self.problem.log.n_actions * len(self.dims)

    def weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        """`(subsets, rounds)` weights, each on a subset of the embedding's dimensions."""
        weights = self.unchecked_weights(subsets)
        self.problem.check_logged_actions()
        rule = "be an embedding that the logging policy could have produced, with a finite weight"
        for row in weights:
            require(np.isfinite(row), "action_embed", rule, row)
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

    @property
    def unknown_mass(self) -> float:
        """The target's probability that these weights treat as if it were the logging policy's."""
        return 0.0

    def target_draws(self) -> Iterator[tuple[Columns, np.ndarray]]:
        """Embeddings e and shares s, per round, with sum s f(e) unbiased for E_target f(e)."""
        bayes = self.bayes
        assert bayes is not None
        return ((bayes.embedding_of(sample), share) for sample, share in bayes.samples())

    def warnings(self) -> Iterator[str]:
        """What the weights assume that the log contradicts, or cannot confirm."""
        return iter(())


def divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide in place. A zero denominator is reported later, with its row and its cause."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.divide(numerator, denominator, out=numerator)
