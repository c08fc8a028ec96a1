"""What is to be evaluated, and how any rounds of the log then become batches."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..alerts import Alert
from ..checks import PROPENSITY_TOLERANCE
from ..inference.hidden_causes import narrow_units
from ..lists.position import SlotWeights
from ..log import Log, Survey
from ..log.covariates import Coding
from ..log.survey import NARROW
from ..numerics.threads import slices
from ..policies import Policy
from ..policies.arms import Arms
from ..policies.base import MAX_LISTED
from ..policies.pair import Draws, Pair, n_draws_for
from ..policies.support import MAX_UNSUPPORTED_MASS, N_DRAWS
from ..weights.core.action import ActionWeighting
from ..weights.core.model import WeightModel
from ..weights.density_ratio import DensityRatioWeights
from .batch import Batch


@dataclass(frozen=True)
class Setup:
    """The target policies, and what is known of how the log was made.

    Without a `model`, weights are on the items. `fitted` sets the fields from `models` on.
    If `logging` is not known, a `reference` may be: a policy that can show just what it can.
    `alerts` are what is known to be amiss with the log.
    """

    targets: Mapping[str, Policy]
    logging: Policy | None
    model: WeightModel | None
    seed: int
    has_lists: bool = False
    slot_weights: Sequence[float] | None = None
    reference: Policy | None = None
    alerts: tuple[Alert, ...] = ()
    models: Mapping[str, WeightModel] = field(default_factory=dict)
    n_draws: int = 0
    coding: Coding | None = None
    slots: SlotWeights | None = None
    is_narrow: bool = False  # See `Pair`.
    arms: Arms | None = None  # An A/B test's, in their shares.

    @property
    def needs_survey(self) -> bool:
        pools_slots = self.has_lists and self.logging is not None
        return (
            pools_slots
            or isinstance(self.logging, Arms)
            or (self.model is not None and self.model.needs_survey)
        )

    @property
    def balanced(self) -> Policy | None:
        """The logging policy that weights are taken against."""
        return self.arms or self.logging

    @property
    def most_rounds(self) -> int:
        """In a batch."""
        policies = filter(None, [self.logging, self.reference, *self.targets.values()])
        return MAX_LISTED // max(policy.width for policy in policies)

    def tilt(self, log: Log) -> np.ndarray:
        """The weights under which the rounds look as if the reference had made them."""
        tilt = np.ones(len(log))
        if self.reference is not None and log.pscore is not None:
            for rows in slices(len(log), self.most_rounds):
                tilt[rows] = (
                    self.reference.at(log.take(rows), "propensity").logged / log.pscore[rows]
                )
        return tilt

    def n_tilted(self, log: Log) -> int:
        return int(np.count_nonzero(np.abs(self.tilt(log) - 1) > PROPENSITY_TOLERANCE))

    def settled(self, sample: Log, n_tilted: int) -> Setup:
        """The reference made the log if every propensity is its own.

        With no propensities, it shows each request's items for sure. That is all that can be relied
        on if the candidates only re-order them, or if users keep to their own few.
        """
        if self.reference is None or n_tilted:
            return self
        if (
            sample.pscore is None
            and not any(True for _ in narrow_units(sample))
            and not self._reorders(sample)
        ):
            return replace(self, reference=None)
        assert isinstance(self.model, DensityRatioWeights)
        return replace(
            self, logging=self.reference, reference=None, model=self.model.embedding_model
        )

    def _reorders(self, sample: Log) -> bool:
        assert self.reference is not None
        if self.reference.n_on_offer < sample.n_actions:  # The context does not hold the pool.
            return True
        few, slots = (
            sample.take(sample.sample(N_DRAWS)),
            np.unique(np.asarray(sample.slot)).tolist(),
        )
        shown = (target.by_slot(few, slots).sum(axis=0).mean() for target in self.targets.values())
        return min(shown) > 1 - MAX_UNSUPPORTED_MASS

    def surveyed(self, survey: Survey) -> Setup:
        """With what must be known before a list's slots are compared."""
        return (
            replace(self, arms=self.logging.balanced(survey.sample))
            if isinstance(self.logging, Arms)
            else self
        )

    def fitted(self, survey: Survey, slots: SlotWeights | None = None) -> Setup:
        model = self.model
        models = (
            {k: model.fit(survey) for k in self.targets} if model and model.needs_survey else {}
        )
        is_narrow = bool(
            model and model.works_in_parts and not self.logging and self._is_narrow(survey)
        )
        return replace(
            self,
            models=models,
            n_draws=n_draws_for(survey.n_rounds),
            slots=slots,
            is_narrow=is_narrow,
        )

    def _is_narrow(self, survey: Survey) -> bool:
        """The drawn rounds' mean tilt is the share of the reference that was on offer."""
        if self.reference is None or (log := survey.sample).pscore is None:
            return survey.is_narrow
        tilt = self.tilt(log)[log.pscore < 1]
        return len(tilt) > 1 and tilt.mean() + 4 * tilt.std() / np.sqrt(len(tilt)) < NARROW

    @cached_property
    def _pooled(self) -> dict[str | None, Policy]:
        logging = self.balanced or self.reference
        assert self.slots is not None and logging is not None
        policies: dict[str | None, Policy] = {None: logging} | dict(self.targets)
        return {name: self.slots.pooled(policy) for name, policy in policies.items()}

    def batches(self, log: Log) -> dict[str, Batch]:
        """Where slots are pooled, weights compare the mixtures, and draws keep to each slot.

        A slot then acts through its exposure alone, so it is no covariate.
        """
        log = log if self.coding is None else replace(log, coding=self.coding)
        logging, reference = (
            p.at(log, "logging") if p else None for p in (self.logging, self.reference)
        )
        weighed, exposure = (
            self.arms.at(log, "logging") if self.arms and not self.slots else logging,
            None,
        )
        if self.slots is not None:
            log, pooled = replace(log, position=None), self._pooled[None].at(log, "logging")
            weighed, exposure = pooled if logging else None, self.slots.exposure(log)
            if reference is not None:  # Each round keeps its tilt.
                log, reference = (
                    replace(log, pscore=log.pscore * pooled.logged / reference.logged),
                    pooled,
                )
        weightings, memo = {}, dict[Hashable, Any]()
        for name, policy in self.targets.items():
            served = Pair(log, policy.at(log, name), logging)
            draws, model = Draws(served, self.n_draws, self.seed), self.models.get(name, self.model)
            target = self._pooled[name].at(log, name) if self.slots else served.target
            pair = Pair(log, target, weighed, exposure, reference, self.is_narrow)
            weightings[name] = model.bind(pair, draws) if model else ActionWeighting(pair, draws)
        return {name: Batch(name, weightings, memo) for name in weightings}
