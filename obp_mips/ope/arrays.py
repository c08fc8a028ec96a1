"""Runs the engine on OBP's array arguments, and returns an `Estimate`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.conclude import conclude
from ..engine.fitting import SummarizedLog, fit
from ..engine.protocol import Estimator
from ..engine.result import Estimate
from ..engine.setup import Setup
from ..engine.source import Whole, WholePolicy
from ..estimators import SNIPS
from ..log import Log, Summary
from ..policies import PolicyRows, as_policy
from ..policies.dense import DenseRows, at_positions
from ..selection.slope import path_frame
from ..validation import as_numbers, check_actions, check_number, check_rows
from ..weights.catalog import CatalogWeights
from ..weights.classifier import ClassifierWeights
from ..weights.core.model import WeightModel
from ..weights.density_ratio import DensityRatioWeights
from ..weights.fitted import FittedWeights
from ..weights.known import KnownWeights


def _are_alike(first: Any, second: Any) -> bool:
    """Compare two `p_e_a`. Tables may differ in their last digits, as between processors."""
    if callable(first) or callable(second):
        return callable(first) and callable(second) and first == second
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-9, atol=0)


@dataclass(frozen=True)
class Arrays:
    """A checked log, with the target and the logging policy in its rounds."""

    log: Log
    target: PolicyRows
    logging: PolicyRows | None

    @classmethod
    def checked(
        cls, n_actions: int | None, *, action_dist: Any, pi_b: Any, **logged: Any
    ) -> Arrays:
        target = as_policy(action_dist, "action_dist")
        if n_actions is not None and n_actions != target.n_actions:
            raise ValueError(
                f"`action_dist` must cover `n_actions` ({n_actions}) actions, "
                f"but it covers {target.n_actions}"
            )
        logging = None
        if pi_b is not None:
            logging = as_policy(pi_b, "pi_b")
            check_actions(logging.n_actions, "pi_b", target.n_actions)
        log = Log.checked(n_actions=target.n_actions, **logged)
        return cls(log, target.at(log, "action_dist"), logging.at(log, "pi_b") if logging else None)

    def predictions(self, estimated_rewards: Any) -> PolicyRows:
        name = "estimated_rewards_by_reg_model"
        array = as_numbers(estimated_rewards, name, (2, 3))
        check_rows(len(array), name, len(self.log))
        check_actions(array.shape[1], name, self.log.n_actions)
        return DenseRows(name, self.log.action, *at_positions(array, self.log, name))

    def weight_model(self, asked: WeightModel | None, p_e_a: Any, classifier: Any) -> WeightModel:
        """The model that was asked for, or else the most exact one that the arguments allow."""
        has_both = isinstance(asked, KnownWeights) and p_e_a is not None
        if has_both and not _are_alike(getattr(asked, "p_e_a", None), p_e_a):
            raise ValueError(
                "`p_e_a` must be that of `weight_model`, or be left out, but it differs"
            )
        if asked is not None:
            model = asked
        elif self.logging is None and classifier is None:
            model = DensityRatioWeights()
        elif p_e_a is not None:
            model = KnownWeights(p_e_a)
        elif classifier is not None:
            model = ClassifierWeights(classifier)
        else:
            model = FittedWeights()
        if isinstance(model, DensityRatioWeights) and p_e_a is not None:
            model = replace(model, embedding_model=model.embedding_model or KnownWeights(p_e_a))
        if self.logging is not None:
            return model
        if isinstance(model, CatalogWeights | KnownWeights | FittedWeights):
            return DensityRatioWeights(embedding_model=model)
        if model.needs_logging:
            raise ValueError(
                f"`pi_b` must be given for {type(model).__name__}, but it is None. Without it, use "
                "DensityRatioWeights"
            )
        return model

    def estimate(
        self, name: str, estimator: Estimator, model: WeightModel | None, alpha: float, seed: int
    ) -> Estimate:
        check_number(alpha, "alpha", 0, 1)
        log = self.log
        logging = WholePolicy(self.logging) if self.logging else None
        checked = None if model is None else model.checked(log)
        setup = Setup({"": WholePolicy(self.target)}, logging, checked, seed)
        summary = Summary.of(log, bounded=checked is None or checked.works_in_parts)
        check = SNIPS if logging or log.pscore is not None else None
        fitted = fit(SummarizedLog.of(Whole(log), setup, summary), {name: estimator}, check)
        evaluation = conclude(fitted, fitted.scorer(log), alpha)[""]

        headline, used = evaluation.headline, evaluation.used
        assert fitted.log.whole is not None
        batch = fitted.log.whole[""]
        terms = used.terms(batch)
        weights = terms.columns["weight"]
        if used.normalized and not weights.any() and not headline.allows_for_bias:
            raise ValueError(
                "`action_dist` must give some logged round a weight above 0 for a self-normalized "
                "estimate, but every weight is 0"
            )
        # Shrinkage shifts the terms, so their spread is honest.
        round_rewards = terms.round_rewards(used.normalized)
        if len(terms.columns) > 1:
            round_rewards += headline.value - round_rewards.mean()
        return Estimate(
            **vars(headline.interval),
            alpha=alpha,
            estimator=name,
            weight_model=type(model).__name__ if model else "ActionWeights",
            # Selection computes many subsets' weights in one array, which must not be kept alive.
            weights=weights.copy() if headline.selection else weights,
            round_rewards=round_rewards,
            selected_dims=batch.resolved(used.dims),
            selection_path=path_frame(headline.selection),
            diagnostics=evaluation.diagnostics,
            warnings=tuple(alert.text for alert in evaluation.alerts),
            rests_on=headline.rests_on,
            warning_codes=tuple(alert.code for alert in evaluation.alerts),
        )
