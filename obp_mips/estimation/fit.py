"""The first stage: from a survey of the log to models that can score any batch of it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from ..lists.position import SlotWeights
from ..log import Log, Survey
from ..log.covariates import Coding
from ..numerics.threads import in_lanes, one_blas_thread
from ..policies import Policy
from ..policies.batch import Batch, Draws, n_draws_for
from ..weights.core.action import ActionWeighting
from ..weights.core.model import WeightModel
from ..weights.core.weighting import Weighting
from .adaptive import AdaptiveRewards
from .baseline import GivenRewards, ModelledRewards, RewardModel
from .estimators import Rewards


@dataclass(frozen=True)
class Weigher:
    """Gives a batch's weighting for each target policy. With no model, it is that of IPS."""

    targets: Mapping[str, Policy]
    logging: Policy | None
    models: Mapping[str, WeightModel | None]
    seed: int
    n_draws: int = 0
    coding: Coding | None = None
    slots: SlotWeights | None = None

    def fitted(self, survey: Survey, slots: SlotWeights | None = None) -> Weigher:
        models = {k: m.fit(survey) if m and m.needs_survey else m for k, m in self.models.items()}
        return replace(self, models=models, n_draws=n_draws_for(survey.n_rounds), slots=slots)

    @cached_property
    def _pooled(self) -> dict[str | None, Policy]:
        assert self.slots is not None and self.logging is not None
        policies: dict[str | None, Policy] = {None: self.logging} | dict(self.targets)
        return {name: policy.pooled(self.slots.shares) for name, policy in policies.items()}

    def __call__(self, log: Log) -> dict[str, Weighting]:
        """Where slots are pooled, weights compare the mixtures, and draws keep to each slot."""
        log = log if self.coding is None else replace(log, coding=self.coding)
        logging = self.logging.at(log, "logging") if self.logging else None
        if self.slots is not None:
            mixed = self._pooled[None].at(log, "logging"), self.slots.exposure(log)
        weightings = {}
        for name, policy in self.targets.items():
            batch, model = Batch(log, policy.at(log, name), logging), self.models[name]
            draws = Draws(batch, self.n_draws, self.seed)
            if self.slots is not None:
                batch = Batch(log, self._pooled[name].at(log, name), *mixed)
            weightings[name] = model.bind(batch, draws) if model else ActionWeighting(batch, draws)
        return weightings


def fit_rewards(
    wanted: Mapping[str, Rewards], sample: Mapping[str, Weighting], n_rounds: int
) -> dict[str, RewardModel]:
    """Side by side. Their matrices are small, so BLAS threads would only spin on them."""
    pairs = list(wanted.items())

    def work(lane: Iterator[slice]) -> list[tuple[str, RewardModel]]:
        return [(k, _fitted(own, sample, n_rounds)) for at in lane for k, own in pairs[at]]

    with one_blas_thread:
        return dict(itertools.chain(*in_lanes(len(pairs), 1, work, quiet=True)))


def _fitted(rewards: Rewards, sample: Mapping[str, Weighting], n_rounds: int) -> RewardModel:
    if rewards.adaptive:
        return AdaptiveRewards(rewards, sample, n_rounds)
    if rewards.predictions is not None:
        return GivenRewards(rewards)
    return ModelledRewards(rewards, next(iter(sample.values())))
