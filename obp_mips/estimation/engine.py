"""The engine: it runs the stages in order, in as few passes over the log as they allow."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from ..checks import check_integer, check_number
from ..inference import extremes
from ..inference.adaptive import adapt
from ..inference.tally import Tally
from ..log import Log, Survey
from ..numerics.categories import Dims
from ..numerics.moments import Moments
from ..policies import Policy
from ..selection.mse import ranked_path
from ..selection.slope import check_exact_is_feasible
from ..weights.core.model import WeightModel
from ..weights.core.weighting import Weighting
from .adaptive import AdaptiveRewards
from .baseline import ModelledRewards, RewardModel
from .conclude import ADAPTIVE, FEATURES, Finding, conclude, key_of, model_of, reference_of, select
from .estimators import RECIPES, Recipe, Rewards
from .fit import Weigher, fit_rewards
from .review import Review, contradictions, review
from .score import Key, Scorer, Scoring, Sums
from .source import Source, Whole

MAX_PREFETCHED_DIMS = 6


@dataclass(frozen=True)
class Outcome:
    """The results for one target policy. The review is that of the first estimator."""

    findings: Mapping[str, Finding]
    snips: Finding | None  # It checks the others, wherever the log has probabilities.
    review: Review
    at_level: Callable[[float], Finding]  # The first estimator's finding, at another alpha.

    @property
    def headline(self) -> Finding:
        return next(iter(self.findings.values()))


@dataclass(frozen=True)
class _FirstPass:
    survey: Survey
    sums: Sums

    @classmethod
    def of(cls, scoring: Scoring, log: Log) -> _FirstPass:
        return cls(Survey.of(log), scoring(log))

    def __add__(self, other: _FirstPass) -> _FirstPass:
        return _FirstPass(self.survey + other.survey, self.sums + other.sums)


class Engine:
    """One run of some estimators, on one log, for some target policies."""

    #: After `run`: the joint moments of several targets' headlines, for their differences.
    joint: Moments | None = None

    def __init__(
        self,
        source: Source,
        targets: Mapping[str, Policy],
        logging: Policy | None,
        model: WeightModel | None,
        has_propensities: bool,
        seed: int,
    ) -> None:
        self._source, self._model = source, model
        self._unfitted = Weigher(targets, logging, dict.fromkeys(targets, model), seed)
        self._has_ips = has_propensities or logging is not None
        self._rewards: dict[str, RewardModel] = {}
        self._tallies: dict[Key, Tally] = {}

    @cached_property
    def survey(self) -> Survey:
        bounded = self._model is None or self._model.works_in_parts
        return self._source.scan(partial(Survey.of, bounded=bounded))

    @cached_property
    def _weigher(self) -> Weigher:
        return self._unfitted.fitted(self.survey)

    @cached_property
    def _on_sample(self) -> dict[str, Weighting]:
        return self._weigher(self.survey.sample)

    @cached_property
    def sample(self) -> Scorer:
        return Scorer(self._on_sample, self._rewards)

    @cached_property
    def whole(self) -> Scorer | None:
        """The scorer of a log that is held in memory."""
        if not isinstance(self._source, Whole):
            return None
        if self.survey.sample is self._source.log:
            return self.sample
        return Scorer(self._weigher(self._source.log), self._rewards)

    def run(self, recipes: Mapping[str, Recipe], alpha: float) -> dict[str, Outcome]:
        check_number(alpha, "alpha", 0, 1)
        names, (first, headline) = list(self._unfitted.targets), next(iter(recipes.items()))
        if fits := self._fits(list(recipes.values())):
            for recipe in map(reference_of, recipes.values()):
                if (model := model_of(recipe)) and recipe.rewards and model not in self._rewards:
                    found = fit_rewards(recipe.rewards, self._on_sample, self.survey.n_rounds)
                    self._rewards[model] = found
        plans = {(n, k): self._plan(n, recipe) for n in names for k, recipe in recipes.items()}
        keys = [key for plan in plans.values() for key in plan]
        keys += [
            key_of(n, RECIPES["snips"]) for n in names if self._has_ips and headline.fits_rewards
        ]
        paired = [plans[name, first][0] for name in names] if len(names) > 1 else []
        if fits:
            sums = self._score(keys, paired)
        else:
            scoring = Scoring(self._unfitted, {}, list(dict.fromkeys(keys)), paired)
            first_pass = self._source.scan(partial(_FirstPass.of, scoring))
            self.survey, sums = first_pass.survey, first_pass.sums
        self._tallies, self.joint = dict(sums.tallies), sums.joint

        outcomes, survey = {}, self.survey
        contradicted = contradictions(survey, sums, self.sample, self._source.label)
        extreme = list(extremes.warnings_for(survey, self._source.place))
        for name in names:
            findings = {k: self._find(r, plans[name, k], alpha) for k, r in recipes.items()}
            snips = self._snips(name, alpha) if self._has_ips else None
            mass = sums.mass(name, self.sample, survey.n_rounds) / survey.n_rounds
            unlogged = float(mass[survey.counts == 0].sum())
            reviewed = review(findings[first], snips, unlogged, contradicted, extreme, self.sample)
            at_level = partial(self._find, headline, plans[name, first])
            outcomes[name] = Outcome(findings, snips, reviewed, at_level)
        return outcomes

    def _find(self, recipe: Recipe, plan: Sequence[Key], alpha: float) -> Finding:
        key = plan[0]
        if recipe.selection:
            path = [self.sample.dims(key) for key in plan[:-1]]
            found = select(key.target, recipe, path, self._tallies_of, self.sample, alpha)
        else:
            found = conclude(key, self._tallies[key], recipe, self.sample, alpha)
        if not isinstance(model := self._rewards.get(key.model or ""), AdaptiveRewards):
            return found
        unsupported = self.sample.unsupported_mass(found.key)
        at_features = (found.tally, found.point, found.centred, unsupported)
        knows_logging = self._unfitted.logging is not None
        adapted = adapt(*at_features, model.evidence[key.target], knows_logging, alpha)
        return replace(found, **vars(adapted))

    def _snips(self, name: str, alpha: float) -> Finding:
        """On the sample, unless the whole log was scored with it: that would double a plain run."""
        key = key_of(name, RECIPES["snips"])
        tally = self._tallies.get(key) or self.sample.terms(key).tally()
        return conclude(key, tally, RECIPES["snips"], self.sample, alpha)

    def _fits(self, recipes: Sequence[Recipe]) -> bool:
        """If nothing is fitted, the log is surveyed and scored in one pass."""
        return (
            isinstance(self._source, Whole)
            or any(recipe.fits_rewards or recipe.selection for recipe in recipes)
            or (self._model is not None and self._model.needs_survey)
        )

    def _plan(self, name: str, recipe: Recipe) -> list[Key]:
        """The tallies that an estimator is known to need. Selection's reference comes last."""
        key, model = key_of(name, recipe), self._rewards.get(ADAPTIVE)
        if recipe.selection:
            subsets = [key._replace(dims=dims) for dims in self._subsets(name, recipe)[1:]]
            return [key, *subsets, key_of(name, reference_of(recipe))]
        is_catalog = self._model is not None and self._model.works_in_parts
        if recipe.is_adaptive and isinstance(model, AdaptiveRewards) and is_catalog:
            return [key._replace(dims=model.useful_dims(self._on_sample[name]))]
        return [key]

    def _subsets(self, name: str, recipe: Recipe) -> list[Dims]:
        """Those that selection will try, from the whole embedding down, if they are known."""
        weighting, rewards = self._on_sample[name], self._rewards.get(FEATURES)
        dims, batch = weighting.dims, weighting.batch
        check_integer(recipe.min_dims, "min_emb_dim", 1, len(dims))
        if recipe.selection == "mse":
            if not isinstance(rewards, ModelledRewards):
                rewards = ModelledRewards(Rewards(), weighting)
            return ranked_path(rewards.gains(weighting), recipe.min_dims)
        if recipe.selection == "exact":
            cost = weighting.cost * self.survey.n_rounds / len(batch.log)
            check_exact_is_feasible(len(dims), recipe.min_dims, cost)
        # If a pass over the policies is costly, cover all subsets of a few dimensions in one.
        is_costly = any(
            policy and policy.is_computed for policy in (batch.target, batch.known_logging)
        )
        if not is_costly or len(dims) > MAX_PREFETCHED_DIMS:
            return []
        sizes = range(len(dims), recipe.min_dims - 1, -1)
        return [subset for size in sizes for subset in itertools.combinations(dims, size)]

    def _score(self, keys: Sequence[Key], paired: Sequence[Key] | None) -> Sums:
        keys = list(dict.fromkeys(keys))
        for name, weighting in self._on_sample.items():
            subsets = {self.sample.dims(key): 0 for key in keys if key.target == name}
            if wanted := [dims for dims in subsets if dims]:
                weighting.learn(wanted)
        if self.whole is not None:
            return self.whole.sums(keys, paired)
        weigher = replace(self._weigher, coding=self.survey.sample.fitted_coding)
        return self._source.scan(Scoring(weigher, self._rewards, keys, paired))

    def _tallies_of(self, keys: Sequence[Key]) -> list[Tally]:
        if new := [key for key in keys if key not in self._tallies]:
            self._tallies.update(self._score(new, None).tallies)
        return [self._tallies[key] for key in keys]
