"""The baselines that OBP cannot compute on a compact policy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from ..estimation.inputs import make_problem
from ..estimation.recipe import Recipe
from ..estimation.result import Estimate
from ..estimation.run import run
from ..weights.action import ActionWeights
from .base import Estimator


@dataclass
class IPS(Estimator):
    """Inverse propensity scoring: the mean of r pi(a|x) / pi_0(a|x).

    It has the value of OBP's `InverseProbabilityWeighting`, on any form of policy, with this
    package's intervals and diagnostics. It needs `pi_b` or `pscore`, and no embedding.
    """

    estimator_name: str = "ips"

    _self_normalized: ClassVar[bool] = False

    def _estimate(self, alpha: float, p_e_a: Any, predictions: Any, **data: Any) -> Estimate:
        problem = make_problem(n_actions=None, random_state=0, **data)
        return run(
            problem, ActionWeights(), Recipe(self.estimator_name, self._self_normalized), alpha
        )


@dataclass
class SelfNormalizedIPS(IPS):
    """`IPS` divided by the mean weight."""

    estimator_name: str = "snips"

    _self_normalized: ClassVar[bool] = True
