"""The weights of ordinary IPS, on the same path as the marginal ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..columns import Dims
from ..policies.support import deficient_mass
from .base import Problem, Weighting, WeightModel, divide


class ActionWeights(WeightModel):
    """w(x, a) = pi(a|x) / pi_0(a|x), with the denominator from `pi_b` or else from `pscore`."""

    needs_logging: ClassVar[bool] = False

    def bind(self, problem: Problem) -> Weighting:
        if problem.known_logging is None and problem.log.pscore is None:
            raise ValueError("`pi_b` or `pscore` must be given for IPS, but both are None")
        return ActionWeighting(problem)


class ActionWeighting(Weighting):
    @property
    def dims(self) -> Dims:
        return ()

    def unsupported_mass(self, dims: Dims) -> float:
        logging = self.problem.known_logging
        return 0.0 if logging is None else deficient_mass(self.problem.target, logging)

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        problem = self.problem
        pscore = problem.logging.logged if problem.known_logging else problem.log.pscore
        assert pscore is not None
        return divide(problem.target.logged.copy(), pscore)[None]
