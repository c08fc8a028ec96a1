"""What a weight model is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..checks import require
from ..columns import Columns, Dims
from ..log import Log
from ..policies import PolicyRows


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
            logged = self.logging.summary.logged
            rule = "give each logged `action` a probability above 0"
            require(logged > 0, self.logging.name, rule, logged)

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each use, so that no step shifts another's draws."""
        return np.random.default_rng([self.random_state, *purpose.encode()])


class WeightModel(ABC):
    """A way to get the marginal importance weight w(x, e) = p(e|x, target) / p(e|x, logging)."""

    needs_logging: ClassVar[bool] = True

    @abstractmethod
    def bind(self, problem: Problem) -> Weighting:
        """Apply the model to one problem, leaving the model unchanged."""


class Weighting(ABC):
    """A weight model applied to one problem."""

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
        weights = self._weights(subsets)
        self.problem.check_logged_actions()
        rule = "be an embedding that the logging policy could have produced, with a finite weight"
        for row in weights:
            require(np.isfinite(row), "action_embed", rule, row)
        return weights

    @abstractmethod
    def _weights(self, subsets: Sequence[Dims]) -> np.ndarray: ...


def divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide in place. A zero denominator is reported later, with its row and its cause."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.divide(numerator, denominator, out=numerator)
