"""From a checked problem to an `Estimate`."""

from __future__ import annotations

from dataclasses import dataclass

from ..checks import check_integer, check_number
from ..inference.diagnostics import Diagnostics, warnings_for
from ..inference.interval import interval
from ..inference.tally import WEIGHT, Terms
from ..selection.slope import Selection, check_exact_is_feasible, slope
from ..weights.base import Problem, Weighting, WeightModel
from .candidates import Candidates, path_frame
from .result import Estimate

SELECTION_METHODS = (None, "greedy", "exact")


@dataclass(frozen=True)
class Recipe:
    """All that tells one estimator from another, apart from its weight model."""

    name: str
    self_normalized: bool = False
    selection: str | None = None
    min_dims: int = 1
    delta: float = 0.05

    def __post_init__(self) -> None:
        if self.selection not in SELECTION_METHODS:
            raise ValueError(
                f"`embedding_selection_method` must be one of {SELECTION_METHODS}, "
                f"but it is {self.selection!r}"
            )
        check_integer(self.min_dims, "min_emb_dim", 1)
        check_number(self.delta, "delta", 0, 1)


def run(problem: Problem, model: WeightModel, recipe: Recipe, alpha: float) -> Estimate:
    check_number(alpha, "alpha", 0, 1)
    log = problem.log
    weighting = model.bind(problem)
    _check_selection(weighting, recipe)
    candidates = Candidates(
        weighting, lambda weight: Terms(weight, log.reward), recipe.self_normalized, recipe.delta
    )
    selection = _select(candidates, weighting, recipe)
    dims = selection.dims if selection else weighting.dims
    tally, point, terms = candidates.tally(dims), candidates.point(dims), candidates.terms(dims)
    if recipe.self_normalized and tally.mean(WEIGHT) == 0:
        raise ValueError(
            "`action_dist` must give some logged round a weight above 0 for a self-normalized "
            "estimate, but every weight is 0"
        )
    found = interval(tally, point, alpha, point.std_error, len(log))
    unlogged = float(problem.target.summary.mass[log.action_counts == 0].sum()) / len(log)
    diagnostics = Diagnostics.of(tally, 0.0, unlogged)
    return Estimate(
        **vars(found),
        alpha=alpha,
        estimator=recipe.name,
        weight_model=type(model).__name__,
        weights=terms.weight,
        round_rewards=point.scale * terms.weight * terms.reward,
        selected_dims=dims,
        selection_path=path_frame(selection),
        diagnostics=diagnostics,
        warnings=tuple(warnings_for(diagnostics, tally)),
    )


def _check_selection(weighting: Weighting, recipe: Recipe) -> None:
    if recipe.selection is not None:
        check_integer(recipe.min_dims, "min_emb_dim", 1, len(weighting.dims))
    if recipe.selection == "exact":
        check_exact_is_feasible(len(weighting.dims), recipe.min_dims, weighting.cost)


def _select(candidates: Candidates, weighting: Weighting, recipe: Recipe) -> Selection | None:
    if recipe.selection is None:
        return None
    candidates.prefetch(recipe.min_dims)
    return slope(candidates, weighting.dims, recipe.min_dims, greedy=recipe.selection == "greedy")
