"""From a checked problem to an `Estimate`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np

from ..checks import check_integer, check_number
from ..columns import Dims
from ..inference import diagnostics, direct_effect
from ..inference.interval import Interval, Point, interval
from ..inference.tally import OUTCOME, REWARD, WEIGHT, Tally, Terms
from ..rewards.base import Inputs
from ..rewards.linear import quick_residuals
from ..selection.mse import ranked_path, reward_aware
from ..selection.slope import Selection, check_exact_is_feasible, slope
from ..weights.base import Problem, WeightModel
from .baseline import Baseline, ModelledRewards, given_baseline
from .candidates import Candidates, path_frame
from .recipe import Recipe
from .result import Estimate


def run(problem: Problem, model: WeightModel, recipe: Recipe, alpha: float) -> Estimate:
    check_number(alpha, "alpha", 0, 1)
    return _Run(problem, model, recipe, alpha).estimate()


class _Run:
    def __init__(self, problem: Problem, model: WeightModel, recipe: Recipe, alpha: float) -> None:
        self.problem, self.model, self.recipe, self.alpha = problem, model, recipe, alpha
        self.log = problem.log
        self.weighting = model.bind(problem)
        self.modelled = ModelledRewards(self.weighting, recipe.rewards and recipe.rewards.model)

    def estimate(self) -> Estimate:
        candidates = Candidates(self.weighting, self.terms, self.recipe)
        reference = cache(lambda: self.reference(candidates))
        selection = self.select(candidates, reference)
        dims = selection.dims if selection else self.weighting.dims
        tally, point, terms = candidates.tally(dims), candidates.point(dims), candidates.terms(dims)
        if point.self_normalized and tally.mean(WEIGHT) == 0:
            raise ValueError(
                "`action_dist` must give some logged round a weight above 0 for a self-normalized "
                "estimate, but every weight is 0"
            )
        found = self.interval(tally, point, self.baseline)
        if dims != self.weighting.dims:
            # Dropping dimensions adds a bias that the chosen estimator's spread does not show.
            found = found.reaching(reference())
        figures = self.diagnose(tally, dims)
        return Estimate(
            **vars(found),
            alpha=self.alpha,
            estimator=self.recipe.name,
            weight_model=type(self.model).__name__,
            weights=terms.weight,
            round_rewards=terms.round_rewards(point.self_normalized, point.value),
            selected_dims=dims,
            selection_path=path_frame(selection),
            diagnostics=figures,
            warnings=(*diagnostics.warnings_for(figures, tally), *self.assumption_warnings()),
        )

    @cached_property
    def baseline(self) -> Baseline | None:
        rewards = self.recipe.rewards
        if rewards is None:
            return None
        if rewards.predictions is not None:
            return given_baseline(self.weighting, rewards.predictions, rewards.per_action)
        return self.modelled.with_action_effects() if rewards.per_action else self.modelled.baseline

    def terms(self, weight: np.ndarray, baseline: Baseline | None = None) -> Terms:
        baseline = baseline or self.baseline
        if baseline is None:
            return Terms(weight, self.log.reward)
        return Terms(weight, self.log.reward, baseline.direct, baseline.fitted)

    def select(self, candidates: Candidates, reference: Callable[[], Interval]) -> Selection | None:
        method, min_dims, dims = self.recipe.selection, self.recipe.min_dims, self.weighting.dims
        if method is None:
            return None
        check_integer(min_dims, "min_emb_dim", 1, len(dims))
        if method == "exact":
            check_exact_is_feasible(len(dims), min_dims, self.weighting.cost)
        candidates.prefetch(min_dims)
        if method == "mse":
            value = reference().value
            path = ranked_path(self.modelled.gains(), min_dims)
            return reward_aware(candidates, path, value, candidates.quantile)
        return slope(candidates, dims, min_dims, greedy=method == "greedy")

    def reference(self, candidates: Candidates) -> Interval:
        """The estimate on all dimensions, against which selection measured the others."""
        dims = self.weighting.dims
        if self.recipe.selection != "mse" or self.recipe.rewards is not None:
            return self.interval(candidates.tally(dims), candidates.point(dims), self.baseline)
        tally = self.terms(candidates.terms(dims).weight, self.modelled.baseline).tally()
        point = Point.of(tally, self_normalized=True, shrinks=True)
        return self.interval(tally, point, self.modelled.baseline)

    def interval(self, tally: Tally, point: Point, baseline: Baseline | None) -> Interval:
        # Without a reward model, the embedding is taken to explain half of the reward's variance.
        spread = baseline.draw_variance if baseline else tally.covariance(OUTCOME, OUTCOME) / 2
        std_error = np.sqrt(point.std_error**2 + spread * self.weighting.estimation_variance)
        found = interval(tally, point, self.alpha, float(std_error), len(self.log))
        # The actions of unknown embedding may gain as much over the log as the others do.
        unknown = 0.0 if baseline else min(self.weighting.unknown_mass, 0.9)
        return found.allowing_for((point.value - tally.mean(REWARD)) * unknown / (1 - unknown))

    def diagnose(self, tally: Tally, dims: Dims) -> diagnostics.Diagnostics:
        unsupported = self.weighting.unsupported_mass(dims)
        return diagnostics.Diagnostics.of(tally, unsupported, self.problem.unlogged_action_mass)

    def assumption_warnings(self) -> Iterator[str]:
        yield from self.weighting.warnings()
        if not self.weighting.knows_posterior or (bayes := self.weighting.bayes) is None:
            return
        rounds = direct_effect.checked_rounds(len(self.log))
        reward = self.log.reward[rounds]
        if self.baseline:
            residual = reward - self.baseline.fitted[rounds]
        else:
            inputs = Inputs(self.log.covariates(rounds), bayes.embedding_of(bayes.logged(rounds)))
            residual = quick_residuals(inputs, reward)
        yield from direct_effect.warnings_for(bayes, residual, thorough=self.baseline is not None)
