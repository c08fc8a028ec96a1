"""MIPS with a reward model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from ..estimators import Adaptive, DoublyRobust
from ..rewards.supplied import check_reward_model
from .mips import MIPS


@dataclass
class MarginalizedDoublyRobust(MIPS):
    """A reward model's value of the target, corrected by its MIPS-weighted residuals.

    V = mean E_{p(e|x, pi)} q(x, e) + sum w (r - q(x, e)) / sum w

    The estimator of Shimizu and Forastiere (2023) divides by the number of rounds instead, and is
    unbiased wherever MIPS is: see `exact`. The default form gives that up for a lower error. It
    self-normalizes, which adds a bias that fades as the effective sample size grows. For a model
    fitted here it also scales what the weights add to the plain mean of the residuals by
    z^2 / (t + z^2), where z is that amount over its standard error and t, at most 1, grows with the
    model's held-out R^2. The interval is that of the estimate before this shrinkage.

    Parameters
    ----------
    reward_model
        A scikit-learn regressor, or a classifier for 0/1 rewards, to cross-fit on the context and
        the embedding. By default, the call's `estimated_rewards_by_reg_model` is used; failing
        that, the best on held-out rounds of a linear model with interactions, gradient boosting,
        and the two together.
    exact
        True gives the published form, with no self-normalization and no shrinkage. The model's
        value of the target is then a sum, and not a mean of draws, for up to 256 embeddings. The
        other parameters are those of `MIPS`.
    """

    estimator_name: str = "mdr"
    _: KW_ONLY
    reward_model: Any = None
    exact: bool = False

    _per_action: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reward_model is not None:
            check_reward_model(self.reward_model)
        if not isinstance(self.exact, bool):
            raise TypeError(f"`exact` must be True or False, but it is {self.exact!r}")

    def _base(self, predictions: Callable[[], Any] | None) -> DoublyRobust | Adaptive:
        return DoublyRobust(
            reward_model=self.reward_model,
            predictions=predictions() if predictions and self.reward_model is None else None,
            per_action=self._per_action,
            exact=self.exact,
        )


@dataclass
class OffCEM(MarginalizedDoublyRobust):
    """`MarginalizedDoublyRobust` with a model f(x, a) of the action itself.

    With `exact=True` it is the estimator of Saito, Ren and Joachims (2023):

    V = mean [E_{pi(a|x)} f(x, a) + w(x, c) (r - f(x, a))]

    That is unbiased under a direct effect, if f gets the reward differences within each cluster c
    right. The default form self-normalizes and shrinks as its parent does, so it is not unbiased.

    A cluster is the actions that share an embedding. For clusters that change with the context,
    pass `weight_model=ClusterWeights(clusters)`. f is the call's `estimated_rewards_by_reg_model`,
    or else the model of (x, e) plus a shrunken linear model of each action's residuals.
    """

    estimator_name: str = "offcem"

    _per_action: ClassVar[bool] = True
