"""The estimator for real recommenders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..estimators import Adaptive
from .doubly_robust import MarginalizedDoublyRobust


@dataclass
class AdaptiveMIPS(MarginalizedDoublyRobust):
    """One Bayesian regression of the reward, which becomes doubly robust as the log grows.

    Its offset is a model of the context and the embedding. Its columns are each policy's
    probability of the action, and the MIPS weight. Residuals under the actions' own weights correct
    it, as far as those weights are light for the log's length. The interval allows for the bias
    that is left, and `rests_on` in the result says whether it needs the model.

    The arguments are those of `MarginalizedDoublyRobust`. A `reward_model`, or the call's
    `estimated_rewards_by_reg_model`, is one more column of the model. There is no `exact` form.
    """

    estimator_name: str = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exact:
            raise ValueError("`exact` must be False for AdaptiveMIPS, which has no unbiased form")

    def _base(self, predictions: Callable[[], Any] | None) -> Adaptive:
        base = super()._base(predictions)
        return Adaptive(reward_model=base.reward_model, predictions=base.predictions)
