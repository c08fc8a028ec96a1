"""The engine: it runs the stages in order."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from ..checks import check_integer, check_number
from ..inference import extremes
from ..inference.adaptive import adapt
from ..inference.tally import Tally
from ..lists.model import ListModel
from ..lists.sample import ListSample
from ..log import Log, Survey, rounds
from ..numerics.categories import Dims
from ..numerics.moments import Moments
from ..selection.mse import ranked_path
from ..selection.slope import check_exact_is_feasible
from .adaptive import AdaptiveRewards
from .baseline import ModelledRewards, RewardModel
from .conclude import ADAPTIVE, FEATURES, Finding, conclude, key_of, model_of, reference_of, select
from .estimators import RECIPES, Recipe, Rewards
from .fit import fit_rewards
from .lists import for_lists, ratio_of
from .review import Review, contradictions, review
from .score import Key, Scorer, Scoring, Sums
from .setup import Setup, keys_of
from .source import Source, Whole
from .thinning import thinned

MAX_PREFETCHED_DIMS = 6


@dataclass(frozen=True)
class Outcome:
    """The results for one target policy. The review is that of the first estimator."""

    findings: Mapping[str, Finding]
    snips: Finding | None  # It checks the others, wherever the log has probabilities.
    review: Review
    #: The first estimator's finding at another alpha, and for a log some times as long.
    at_level: Callable[..., Finding]

    @property
    def headline(self) -> Finding:
        return next(iter(self.findings.values()))

    def within(self, whole: Outcome) -> Outcome:
        """A segment may be too small to show that the logging policy is misstated."""
        is_contradicted = self.review.is_contradicted or whole.review.is_contradicted
        return replace(self, review=replace(self.review, is_contradicted=is_contradicted))


class Engine:
    """One run of some estimators for some target policies, on one reward of some rounds."""

    #: After `outcomes`: the joint moments of several targets' headlines, for their differences.
    joint: Moments | None = None

    def __init__(
        self, source: Source, setup: Setup, survey: Survey, lists: ListSample | None = None
    ) -> None:
        self._source, self.setup, self.survey = source, setup, survey
        extremes.check_scale(survey, source.place)
        self.lists: ListModel | None = None
        if lists is not None and lists.n_lists:
            given = (setup.logging, setup.targets, setup.slot_weights)
            self.lists = ListModel.fit(lists, survey.sample, *given)
        self._weigher = setup.weigher.fitted(survey, self.lists.slots if self.lists else None)
        self._on_sample = self._weigher(survey.sample)
        self._rewards: dict[str, RewardModel] = {}
        self._tallies: dict[Key, Tally] = {}
        self.sample = Scorer(self._on_sample, self._rewards)
        #: Each target's value over the logged one, slot by slot.
        self.ratios: dict[str, float] = {}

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
        return self.outcomes(self._source.scan(self.prepare(recipes)), alpha)

    def prepare(self, recipes: Mapping[str, Recipe]) -> Callable[[Log], Sums]:
        """Fit the models, and return what scores a batch with them."""
        wanted = {
            m: r.rewards
            for r in map(reference_of, recipes.values())
            if r.rewards and (m := model_of(r))
        }
        self._rewards.update(fit_rewards(wanted, self._on_sample, self.survey.n_rounds))
        self._can_thin = self.setup.model is not None and self.setup.model.works_in_parts
        self._can_thin &= all(r.predictions is None and not r.exact for r in wanted.values())
        self._recipes, names = recipes, self.setup.targets
        self._plans = {name: [self._plan(name, r) for r in recipes.values()] for name in names}
        keys, paired = keys_of(self._plans)
        if self.setup.has_ips and next(iter(recipes.values())).fits_rewards:
            keys += [key for name in names if (key := key_of(name, RECIPES["snips"])) not in keys]
        return self._scoring(keys, paired)

    def outcomes(
        self, sums: Sums, alpha: float, ratios: Mapping[str, float] | None = None
    ) -> dict[str, Outcome]:
        """`ratios` are those of whole lists' clicks, if this run is on another reward or part."""
        self._tallies, self.joint, self._leading = dict(sums.tallies), sums.joint, ratios or {}
        outcomes, survey = {}, self.survey
        contradicted = contradictions(survey, sums, self.sample, self._source.label)
        extreme = list(extremes.warnings_for(survey, self._source.place))
        for name, plans in self._plans.items():
            pairs = zip(self._recipes.values(), plans, strict=True)
            finders = [partial(self._find, recipe, plan) for recipe, plan in pairs]
            findings = {k: find(alpha) for k, find in zip(self._recipes, finders, strict=True)}
            snips = self._snips(name, alpha) if self.setup.has_ips else None
            mass = sums.mass(name, self.sample, survey.n_rounds) / survey.n_rounds
            unlogged, headline = (
                float(mass[survey.counts == 0].sum()),
                next(iter(findings.values())),
            )
            reviewed = review(headline, snips, unlogged, contradicted, extreme, self.sample)
            outcomes[name] = Outcome(findings, snips, reviewed, finders[0])
        return outcomes

    def _find(self, recipe: Recipe, plan: Sequence[Key], alpha: float, scale: float = 1) -> Finding:
        key = plan[0]
        if recipe.selection:
            path = [self.sample.dims(key) for key in plan[:-1]]
            found = select(key.target, recipe, path, self._tallies_of, self.sample, alpha)
        else:
            found = conclude(key, self._tallies[key].scaled(scale), recipe, self.sample, alpha)
        if isinstance(model := self._rewards.get(key.model or ""), AdaptiveRewards):
            unsupported = self.sample.unsupported_mass(key)
            at_features = (found.tally, found.point, found.centred, unsupported)
            knows_logging = self.setup.logging is not None
            sampled = min(found.tally.count, rounds.SAMPLE_ROUNDS) / len(self.survey.sample)
            evidence = model.evidence[key.target]
            evidence = evidence if scale == 1 else evidence.scaled(sampled)
            adapted = adapt(*at_features, evidence, knows_logging, alpha)
            found = replace(found, **vars(adapted))
        self.ratios.setdefault(key.target, ratio_of(found))
        return self._for_lists(found, alpha, scale)

    def _for_lists(self, found: Finding, alpha: float, scale: float = 1) -> Finding:
        if self.lists is None:
            return found
        return for_lists(found, self.lists, alpha, scale, self._leading.get(found.key.target))

    def _snips(self, name: str, alpha: float) -> Finding:
        """On the sample, unless the whole log was scored with it: that would double a plain run."""
        key = key_of(name, RECIPES["snips"])
        tally = self._tallies.get(key) or self.sample.terms(key).tally()
        return self._for_lists(conclude(key, tally, RECIPES["snips"], self.sample, alpha), alpha)

    def _plan(self, name: str, recipe: Recipe) -> list[Key]:
        """The tallies that an estimator is known to need. Selection's reference comes last."""
        key, model = key_of(name, recipe), self._rewards.get(ADAPTIVE)
        if recipe.selection:
            subsets = [key._replace(dims=dims) for dims in self._subsets(name, recipe)[1:]]
            return [key, *subsets, key_of(name, reference_of(recipe))]
        is_catalog = self.setup.model is not None and self.setup.model.works_in_parts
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

    def _scoring(self, keys: Sequence[Key], paired: Sequence[Key] | None) -> Callable[[Log], Sums]:
        for name, weighting in self._on_sample.items():
            subsets = {self.sample.dims(key): 0 for key in keys if key.target == name}
            if wanted := [dims for dims in subsets if dims]:
                weighting.learn(wanted)
        weigher = replace(self._weigher, coding=self.survey.sample.fitted_coding)
        scoring = Scoring(weigher, self._rewards, keys, paired)
        if self._can_thin and (faster := thinned(scoring, self.sample, self.survey.n_rounds)):
            return faster
        if (whole := self.whole) is not None:
            return lambda _: whole.sums(keys, paired)
        return scoring

    def _tallies_of(self, keys: Sequence[Key]) -> list[Tally]:
        """Only SLOPE++ asks for more than was planned, and only arrays run it."""
        if new := list(dict.fromkeys(key for key in keys if key not in self._tallies)):
            self._tallies.update(self._source.scan(self._scoring(new, None)).tallies)
        return [self._tallies[key] for key in keys]
