"""Marginalized inverse propensity scoring."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from ..engine.result import Estimate
from ..estimators import Adaptive, DoublyRobust, Selected, Weighted
from ..numerics.sklearn_models import check_classifier
from ..validation import check_integer
from ..weights.core.model import WeightModel
from .arrays import Arrays
from .base import ObpEstimator


@dataclass
class MIPS(ObpEstimator):
    """Marginalized IPS (Saito and Joachims, 2022): the mean of w(x, e) r.

    The weight w(x, e) = p(e|x, pi) / p(e|x, pi_0) compares the policies on the action's embedding
    and not on the action. It is unbiased if the action affects the reward only through its
    embedding, and the logging policy can produce every embedding that the target can.

    Parameters
    ----------
    n_actions
        If given, the policies are checked against it.
    pi_a_x_e_estimator
        A classifier: short for `weight_model=ClassifierWeights(...)`, unless the call has `p_e_a`.
    embedding_selection_method
        None uses every dimension. "greedy" and "exact" choose among them by SLOPE++, and "mse" by
        what each does to the reward.
    min_emb_dim
        The fewest dimensions that selection may keep.
    delta
        SLOPE++ compares candidates by intervals at level `1 - delta`.
    weight_model
        By default `KnownWeights` if the call has `p_e_a`, and otherwise `FittedWeights`. If the
        call has no `pi_b`, these and `CatalogWeights` run inside `DensityRatioWeights`.
    random_state
        Seeds every draw and fit, so the same input gives the same result.
    """

    n_actions: int | None = None
    pi_a_x_e_estimator: Any = None
    embedding_selection_method: str | None = None
    min_emb_dim: int = 1
    delta: float = 0.05
    estimator_name: str = "mips"
    _: KW_ONLY
    weight_model: WeightModel | None = None
    random_state: int = 12345

    _normalized: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.n_actions is not None:
            check_integer(self.n_actions, "n_actions", 2)
        check_integer(self.random_state, "random_state", 0)
        if self.pi_a_x_e_estimator is not None:
            check_classifier(self.pi_a_x_e_estimator, "pi_a_x_e_estimator")
            if self.weight_model is not None:
                raise ValueError("Give `weight_model` or `pi_a_x_e_estimator`, but not both")
        if self.weight_model is not None and not isinstance(self.weight_model, WeightModel):
            raise TypeError(
                "`weight_model` must be a weight model such as FittedWeights(), "
                f"but it is {self.weight_model!r}"
            )
        self._selected(Weighted())  # This checks the arguments of selection.

    def _base(self, predictions: Callable[[], Any] | None) -> Weighted | DoublyRobust | Adaptive:
        """Return the engine's estimator. `predictions()` checks and returns the call's own."""
        return Weighted(normalized=self._normalized)

    def _selected(self, base: Weighted | DoublyRobust | Adaptive) -> Selected:
        return Selected(base, self.embedding_selection_method, self.min_emb_dim, self.delta)

    def _estimate(self, alpha: float, optional: Mapping[str, Any], **data: Any) -> Estimate:
        if data["pi_b"] is None and optional["pscore_avg"] is not None:
            data["pscore"] = optional["pscore_avg"]
        arrays = Arrays.checked(self.n_actions, **data)
        model = arrays.weight_model(self.weight_model, optional["p_e_a"], self.pi_a_x_e_estimator)
        predicted = optional["predictions"]
        base = self._base(None if predicted is None else lambda: arrays.predictions(predicted))
        estimator = self._selected(base) if self.embedding_selection_method else base
        return arrays.estimate(self.estimator_name, estimator, model, alpha, self.random_state)


@dataclass
class SelfNormalizedMIPS(MIPS):
    """`MIPS` divided by the mean weight: sum w r / sum w, which stays within the rewards' range."""

    estimator_name: str = "snmips"

    _normalized: ClassVar[bool] = True


@dataclass
class MarginalizedInverseProbabilityWeighting(MIPS):
    """`MIPS` under OBP's class name and `estimator_name`, for scripts written against OBP."""

    estimator_name: str = "mipw"


@dataclass
class SelfNormalizedMarginalizedInverseProbabilityWeighting(SelfNormalizedMIPS):
    """`SelfNormalizedMIPS` under OBP's class name and `estimator_name`."""

    estimator_name: str = "snmipw"
