"""MIPS with a reward model."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

from ..estimation.recipe import Recipe, Rewards
from ..rewards.supplied import check_reward_model
from .mips import MIPS


@dataclass
class MarginalizedDoublyRobust(MIPS):
    """A reward model's value of the target, corrected by its MIPS-weighted residuals.

    V = mean E_{p(e|x, pi)} q(x, e) + s * sum w (r - q(x, e)) / sum w

    The form is that of Shimizu and Forastiere (2023). For a model fitted here, s = z^2 / (t + z^2),
    where z is the correction over its standard error and t, at most 1, grows with the model's
    held-out R^2. So a good model's correction is mostly dropped if it is only noise, and a real
    correction is kept. The interval is that of s = 1.

    Parameters
    ----------
    reward_model
        A scikit-learn regressor, or a classifier for 0/1 rewards, to cross-fit on the context and
        the embedding. By default, the call's `estimated_rewards_by_reg_model` is used, with s = 1;
        failing that, the best on held-out rounds of a linear model with interactions, gradient
        boosting, and the two together. The other parameters are those of `MIPS`.
    """

    estimator_name: str = "mdr"
    _: KW_ONLY
    reward_model: Any = None

    _self_normalized: ClassVar[bool] = True
    _per_action: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reward_model is not None:
            check_reward_model(self.reward_model)

    def _recipe(self, predictions: Any) -> Recipe:
        given = predictions if self.reward_model is None else None
        rewards = Rewards(self.reward_model, given, self._per_action)
        return replace(super()._recipe(None), rewards=rewards)


@dataclass
class OffCEM(MarginalizedDoublyRobust):
    """`MarginalizedDoublyRobust` with a model f(x, a) of the action (Saito, Ren, Joachims, 2023).

    It stays unbiased under a direct effect if f gets the reward differences between actions with
    the same embedding right. Here f is the model of (x, e), plus a shrunken linear model of each
    action's residuals.
    """

    estimator_name: str = "offcem"

    _per_action: ClassVar[bool] = True
