"""What is to be evaluated, and how any rounds of the log then become batches."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..lists.position import SlotWeights
from ..log import Log, Survey
from ..log.covariates import Coding
from ..policies import Policy
from ..policies.pair import Draws, Pair, n_draws_for
from ..weights.core.action import ActionWeighting
from ..weights.core.model import WeightModel
from .batch import Batch


@dataclass(frozen=True)
class Setup:
    """The target policies, and what is known of how the log was made.

    Without a `model`, weights are on the items. `fitted` sets the fields from `models` on.
    """

    targets: Mapping[str, Policy]
    logging: Policy | None
    model: WeightModel | None
    seed: int
    has_lists: bool = False
    slot_weights: Sequence[float] | None = None
    models: Mapping[str, WeightModel] = field(default_factory=dict)
    n_draws: int = 0
    coding: Coding | None = None
    slots: SlotWeights | None = None

    @property
    def needs_survey(self) -> bool:
        pools_slots = self.has_lists and self.logging is not None
        return pools_slots or (self.model is not None and self.model.needs_survey)

    def fitted(self, survey: Survey, slots: SlotWeights | None = None) -> Setup:
        model = self.model
        models = (
            {k: model.fit(survey) for k in self.targets} if model and model.needs_survey else {}
        )
        return replace(self, models=models, n_draws=n_draws_for(survey.n_rounds), slots=slots)

    @cached_property
    def _pooled(self) -> dict[str | None, Policy]:
        assert self.slots is not None and self.logging is not None
        policies: dict[str | None, Policy] = {None: self.logging} | dict(self.targets)
        return {name: policy.pooled(self.slots.shares) for name, policy in policies.items()}

    def batches(self, log: Log) -> dict[str, Batch]:
        """Where slots are pooled, weights compare the mixtures, and draws keep to each slot.

        A slot then acts through its exposure alone, so it is no covariate.
        """
        log = log if self.coding is None else replace(log, coding=self.coding)
        logging = self.logging.at(log, "logging") if self.logging else None
        if self.slots is not None:
            log = replace(log, position=None)
            mixed = self._pooled[None].at(log, "logging"), self.slots.exposure(log)
        weightings, memo = {}, dict[Hashable, Any]()
        for name, policy in self.targets.items():
            pair = Pair(log, policy.at(log, name), logging)
            draws, model = Draws(pair, self.n_draws, self.seed), self.models.get(name, self.model)
            if self.slots is not None:
                pair = Pair(log, self._pooled[name].at(log, name), *mixed)
            weightings[name] = model.bind(pair, draws) if model else ActionWeighting(pair, draws)
        return {name: Batch(name, weightings, memo) for name in weightings}
