"""The baselines that OBP cannot compute on a compact policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ..engine.result import Estimate
from ..estimators import ESTIMATORS
from .arrays import Arrays
from .base import ObpEstimator


@dataclass
class IPS(ObpEstimator):
    """Inverse propensity scoring: the mean of r pi(a|x) / pi_0(a|x).

    It has the value of OBP's `InverseProbabilityWeighting`, on any form of policy, with this
    package's intervals and diagnostics. It needs `pi_b` or `pscore`, and no embedding.
    """

    estimator_name: str = "ips"

    _kind: ClassVar[str] = "ips"

    def _estimate(self, alpha: float, optional: Mapping[str, Any], **data: Any) -> Estimate:
        arrays = Arrays.checked(None, **data)
        estimator = ESTIMATORS[self._kind]
        return arrays.estimate(self.estimator_name, estimator, model=None, alpha=alpha, seed=0)


@dataclass
class SelfNormalizedIPS(IPS):
    """`IPS` divided by the mean weight."""

    estimator_name: str = "snips"

    _kind: ClassVar[str] = "snips"
