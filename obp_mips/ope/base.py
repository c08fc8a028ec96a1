"""OBP's estimator interface, over one computation."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from obp.ope import BaseOffPolicyEstimator

from ..diagnostics.weights import ReliabilityWarning
from ..engine.result import Estimate
from ..validation import check_integer


class ObpEstimator(BaseOffPolicyEstimator):
    """The methods that OBP calls. A subclass writes `_estimate`."""

    estimator_name: str

    @abstractmethod
    def _estimate(self, alpha: float, optional: Mapping[str, Any], **data: Any) -> Estimate:
        """`data` is the log and the policies, and `optional` what only some estimators read."""

    def estimate(
        self,
        reward: np.ndarray,
        action: np.ndarray,
        action_embed: Any = None,
        pi_b: Any = None,
        action_dist: Any = None,
        context: np.ndarray | None = None,
        p_e_a: Any = None,
        position: np.ndarray | None = None,
        alpha: float = 0.05,
        *,
        pscore: np.ndarray | None = None,
        estimated_rewards_by_reg_model: np.ndarray | None = None,
        pscore_avg: np.ndarray | None = None,
        cluster: Any = None,
        **kwargs: Any,
    ) -> Estimate:
        """Estimate the value of `action_dist`, with an interval, diagnostics and warnings.

        Parameters
        ----------
        reward, action
            `(n_rounds,)`. Actions are numbered from 0.
        action_embed
            `(n_rounds, n_dims)` array or DataFrame. A column is continuous if it holds a number
            with a fractional part, and categorical otherwise.
        pi_b, action_dist
            The logging and the target policy: `(n_rounds, n_actions, len_list)` or
            `(n_rounds, n_actions)` arrays, sparse matrices or compact policies.
        context
            `(n_rounds, dim_context)` numbers.
        p_e_a
            The known distribution of the embedding: see `KnownWeights`.
        position
            `(n_rounds,)`, from 0. Needed when `len_list` is above 1.
        alpha
            The interval is at level `1 - alpha`.
        pscore
            `(n_rounds,)` probabilities of the logged actions, used when there is no `pi_b`.
        estimated_rewards_by_reg_model
            OBP's `(n_rounds, n_actions, len_list)` predictions, for the doubly robust estimators.
        pscore_avg
            With several logging policies, `pscore` averaged over them, which the MIPS estimators
            then use in its place.
        cluster
            `(n_rounds,)` labels, such as user ids. Rounds that share one may depend on each other.
        **kwargs
            Ignored, so that a whole feedback dictionary can be passed.
        """
        optional = {
            "p_e_a": p_e_a,
            "predictions": estimated_rewards_by_reg_model,
            "pscore_avg": pscore_avg,
        }
        return self._estimate(
            alpha,
            optional,
            reward=reward,
            action=action,
            action_embed=action_embed,
            pi_b=pi_b,
            action_dist=action_dist,
            context=context,
            position=position,
            pscore=pscore,
            cluster=cluster,
        )

    def estimate_policy_value(
        self,
        reward: np.ndarray,
        action: np.ndarray,
        action_embed: Any = None,
        pi_b: Any = None,
        action_dist: Any = None,
        context: np.ndarray | None = None,
        p_e_a: Any = None,
        position: np.ndarray | None = None,
        **kwargs: Any,
    ) -> float:
        """The `value` of `estimate`. Its warnings are raised as `ReliabilityWarning`."""
        data = (reward, action, action_embed, pi_b, action_dist, context, p_e_a, position)
        return self._warned(self.estimate(*data, **kwargs)).value

    def estimate_interval(
        self,
        reward: np.ndarray,
        action: np.ndarray,
        action_embed: Any = None,
        pi_b: Any = None,
        action_dist: Any = None,
        context: np.ndarray | None = None,
        position: np.ndarray | None = None,
        p_e_a: Any = None,
        alpha: float = 0.05,
        n_bootstrap_samples: int = 10000,
        random_state: int | None = None,
        **kwargs: Any,
    ) -> dict[str, float]:
        """The interval of `estimate`, under OBP's keys.

        It is not a bootstrap, so `n_bootstrap_samples` and `random_state` have no effect.
        """
        check_integer(n_bootstrap_samples, "n_bootstrap_samples", 1)
        data = (reward, action, action_embed, pi_b, action_dist, context, p_e_a, position)
        result = self._warned(self.estimate(*data, alpha, **kwargs))
        level = f"{100 * (1.0 - alpha)}% CI"
        return {
            "mean": result.value,
            f"{level} (lower)": result.lower,
            f"{level} (upper)": result.upper,
        }

    def _estimate_round_rewards(self, **arguments: Any) -> np.ndarray:
        """The `round_rewards` of `estimate`, which OBP's plots draw."""
        return self._warned(self.estimate(**arguments)).round_rewards.copy()

    def _warned(self, result: Estimate) -> Estimate:
        for message in result.warnings:
            warnings.warn(f"{self.estimator_name}: {message}", ReliabilityWarning, stacklevel=3)
        return result
