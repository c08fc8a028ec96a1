"""The third stage: from merged sums to a value and its interval."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..inference.interval import Assessment, interval, t_quantile
from ..inference.point import Point
from ..inference.tally import OUTCOME, REWARD, Tally
from ..numerics.categories import Dims
from ..selection.mse import reward_aware
from ..selection.slope import Candidate, Selection, slope
from .estimators import RECIPES, Recipe
from .score import ACTIONS, Key, Scorer

ADAPTIVE, FEATURES = "adaptive", "features"  # The names of the reward models.

Tallies = Callable[[Sequence[Key]], Sequence[Tally]]


@dataclass(frozen=True, kw_only=True)
class Finding(Assessment):
    """One estimator's result for one policy."""

    key: Key
    tally: Tally
    selection: Selection | None = None
    needs_list_model: bool = False

    @property
    def is_adaptive(self) -> bool:
        """If so, its interval allows for a direct effect and for what the log cannot show."""
        return self.key.model == ADAPTIVE


def model_of(recipe: Recipe) -> str | None:
    return None if recipe.rewards is None else ADAPTIVE if recipe.is_adaptive else FEATURES


def key_of(target: str, recipe: Recipe) -> Key:
    return Key(target, ACTIONS if recipe.on_actions else None, model_of(recipe))


def reference_of(recipe: Recipe) -> Recipe:
    """The estimator on all dimensions, against which selection measures the others."""
    return RECIPES["mdr"] if recipe.selection == "mse" and recipe.rewards is None else recipe


def conclude(key: Key, tally: Tally, recipe: Recipe, sample: Scorer, alpha: float) -> Finding:
    """`sample` holds what the weights know of their own error."""
    point = Point.of(tally, recipe.self_normalized, recipe.shrinks)
    weighting = sample.weighting(key)
    if added := weighting.estimation_variance:
        # Without a reward model, the embedding is taken to explain half of the reward's variance.
        explained = tally.covariance(OUTCOME, OUTCOME) / 2
        added *= sample.baseline(key.model, key.target).draw_variance if key.model else explained
    found = interval(tally, point, alpha, math.sqrt(point.std_error**2 + added))
    # The actions of unknown embedding may gain as much over the log as the others do.
    unknown = 0.0 if key.model else min(weighting.unknown_mass, 0.9)
    gain = (point.value - tally.mean(REWARD)) * unknown / (1 - unknown)
    rests_on = "log" if key.dims == ACTIONS else "model"
    return Finding(point, found.allowing_for(gain), rests_on, key=key, tally=tally)


def select(
    target: str,
    recipe: Recipe,
    path: Sequence[Dims],
    tallies: Tallies,
    sample: Scorer,
    alpha: float,
) -> Finding:
    """Choose the dimensions, and conclude on them. For "mse", `path` is the subsets to try."""
    dims, against = sample.weightings[target].dims, reference_of(recipe)
    key = key_of(target, against)
    reference = conclude(key, tallies([key])[0], against, sample, alpha)
    quantile = t_quantile(recipe.delta, reference.tally.moments.n_units)

    def keys(subsets: Sequence[Dims]) -> list[Key]:
        return [key_of(target, recipe)._replace(dims=None if s == dims else s) for s in subsets]

    def candidates(subsets: Sequence[Dims]) -> list[Candidate]:
        points = (
            Point.of(t, recipe.self_normalized, recipe.shrinks) for t in tallies(keys(subsets))
        )
        pairs = zip(subsets, points, strict=True)
        return [Candidate(s, point.value, quantile * point.std_error) for s, point in pairs]

    if recipe.selection == "mse":
        selection = reward_aware(candidates, path, reference.point.value, quantile)
    else:
        selection = slope(candidates, dims, recipe.min_dims, greedy=recipe.selection == "greedy")
    (key,) = keys([selection.dims])
    found = conclude(key, tallies([key])[0], recipe, sample, alpha)
    if selection.dims != dims:
        # Dropping dimensions adds a bias that the chosen estimator's spread does not show.
        found = replace(found, centred=found.centred.reaching(reference.interval))
    return replace(found, selection=selection)
