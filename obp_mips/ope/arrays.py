"""The door for arrays: OBP's arguments in, an `Estimate` out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import as_numbers, check_actions, check_rows
from ..estimation.engine import Engine
from ..estimation.estimators import Recipe
from ..estimation.result import Estimate
from ..estimation.setup import Setup
from ..estimation.source import Whole, WholePolicy
from ..inference.tally import WEIGHT
from ..log import Log, Survey
from ..policies import PolicyRows, as_policy
from ..policies.dense import DenseRows, at_positions
from ..selection.slope import path_frame
from ..weights.catalog import CatalogWeights
from ..weights.classifier import ClassifierWeights
from ..weights.core.model import WeightModel
from ..weights.density_ratio import DensityRatioWeights
from ..weights.fitted import FittedWeights
from ..weights.known import KnownWeights


def _are_alike(first: Any, second: Any) -> bool:
    """Up to the last digits, in which one table differs between processors."""
    if callable(first) or callable(second):
        return first == second if callable(first) and callable(second) else False
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-9, 0)


@dataclass(frozen=True)
class Arrays:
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

    def predictions(self, given: Any) -> PolicyRows:
        name = "estimated_rewards_by_reg_model"
        array = as_numbers(given, name, (2, 3))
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
        if (
            isinstance(model, DensityRatioWeights)
            and not model.embedding_model
            and p_e_a is not None
        ):
            model = replace(model, embedding_model=KnownWeights(p_e_a))
        if self.logging is None and isinstance(
            model, CatalogWeights | KnownWeights | FittedWeights
        ):
            model = DensityRatioWeights(embedding_model=model)
        if self.logging is None and model.needs_logging:
            raise ValueError(
                f"`pi_b` must be given for {type(model).__name__}, but it is None. Without it, use "
                "DensityRatioWeights"
            )
        return model

    def estimate(
        self, name: str, recipe: Recipe, model: WeightModel | None, alpha: float, seed: int
    ) -> Estimate:
        log, logging = self.log, WholePolicy(self.logging) if self.logging else None
        checked, targets = model and model.checked(log), {"": WholePolicy(self.target)}
        survey = Survey.of(log, bounded=checked is None or checked.works_in_parts)
        engine = Engine(
            Whole(log), Setup(targets, logging, checked, log.pscore is not None, seed), survey
        )
        outcome = engine.run({name: recipe}, alpha)[""]
        found = outcome.headline
        if recipe.self_normalized and not recipe.is_adaptive and found.tally.mean(WEIGHT) == 0:
            raise ValueError(
                "`action_dist` must give some logged round a weight above 0 for a self-normalized "
                "estimate, but every weight is 0"
            )
        assert engine.whole is not None
        terms = engine.whole.terms(found.key)
        return Estimate(
            **vars(found.interval),
            alpha=alpha,
            estimator=name,
            weight_model=type(model).__name__ if model else "ActionWeights",
            # Selection computes many subsets' weights in one array, which must not be kept alive.
            weights=terms.weight.copy() if recipe.selection else terms.weight,
            round_rewards=terms.round_rewards(recipe.self_normalized, found.point.value),
            selected_dims=engine.whole.dims(found.key),
            selection_path=path_frame(found.selection),
            diagnostics=outcome.review.diagnostics,
            warnings=outcome.review.warnings,
            rests_on=found.rests_on,
        )
