"""What is to be evaluated, and how any rounds of the log then become batches."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..alerts import Alert
from ..lists.position import SlotWeights
from ..log import Log, Summary
from ..log.covariates import Coding
from ..log.lost import LostRewards
from ..policies import Policy
from ..policies.arms import Arms
from ..policies.base import MAX_LISTED
from ..policies.pair import Draws, Pair, n_draws_for
from ..policies.predictions import Predictions
from ..weights.core.action import ActionWeighting
from ..weights.core.model import WeightModel
from ..weights.density_ratio import DensityRatioWeights
from .batch import Batch
from .reference import is_narrow, must_replay


@dataclass(frozen=True)
class Setup:
    """The target policies, and what is known of how the log was made.

    Without a `model`, weights are on the items. `fitted` sets the fields from `models` on.
    If `logging` is not known, a `reference` may be: a policy that can show just what it can.
    `alerts` are what is known to be amiss with the log. `twins` has, for each target that is only
    a candidate served in another way, that candidate's name. No model or check takes note of those.
    """

    targets: Mapping[str, Policy]
    logging: Policy | None
    model: WeightModel | None
    seed: int
    has_lists: bool = False
    slot_weights: Sequence[float] | None = None
    reference: Policy | None = None
    alerts: tuple[Alert, ...] = ()
    lost: Sequence[tuple[int, LostRewards]] = ()  # Each with the number of its reward.
    twins: Mapping[str, str] = field(default_factory=dict)
    predictions: Predictions | None = None  # Of the first reward.
    models: Mapping[str, WeightModel] = field(default_factory=dict)
    n_draws: int = 0
    coding: Coding | None = None
    slots: SlotWeights | None = None
    is_narrow: bool = False  # See `Pair`.
    arms: Arms | None = None  # An A/B test's, in their shares.

    @property
    def candidates(self) -> dict[str, Policy]:
        return {name: policy for name, policy in self.targets.items() if name not in self.twins}

    @property
    def needs_summary(self) -> bool:
        """Whether something must be fitted on a sample before any round can be scored."""
        pools_slots = self.has_lists and self.logging is not None
        return (
            pools_slots
            or self.predictions is not None
            or isinstance(self.logging, Arms)
            or (self.model is not None and self.model.needs_summary)
        )

    @property
    def balanced(self) -> Policy | None:
        """The logging policy that weights are taken against."""
        return self.arms or self.logging

    @property
    def most_rounds(self) -> int:
        """The most rounds that a batch may have, given how many items the policies list."""
        policies = filter(None, [self.logging, self.reference, *self.targets.values()])
        return MAX_LISTED // max(policy.width for policy in policies)

    def settled(self, sample: Log, n_reweighted: int) -> Setup:
        """Return the setup with the reference as its logging policy, if it made the log."""
        if self.reference is None or n_reweighted:
            return self
        targets = list(self.targets.values())
        if sample.pscore is None and not must_replay(self.reference, targets, sample):
            return replace(self, reference=None)
        assert isinstance(self.model, DensityRatioWeights)
        model = self.model.embedding_model
        return replace(self, logging=self.reference, reference=None, model=model)

    def summarized(self, summary: Summary) -> Setup:
        """Return the setup with the shares of an A/B test's arms, if the log is of one."""
        if not isinstance(self.logging, Arms):
            return self
        return replace(self, arms=self.logging.balanced(summary.sample))

    def fitted(self, summary: Summary, slots: SlotWeights | None = None) -> Setup:
        """Return the setup with its weight models fitted, and any slot weights."""
        model, models = self.model, {}
        if model and model.needs_summary:
            models = {name: model.fit(summary) for name in self.targets}
        is_unknown = model is not None and model.works_in_parts and self.logging is None
        return replace(
            self,
            models=models,
            n_draws=n_draws_for(summary.n_rounds),
            slots=slots,
            is_narrow=is_unknown and is_narrow(self.reference, summary),
        )

    @cached_property
    def _pooled(self) -> dict[str | None, Policy]:
        logging = self.balanced or self.reference
        assert self.slots is not None and logging is not None
        policies: dict[str | None, Policy] = {None: logging} | dict(self.targets)
        return {name: self.slots.pooled(policy) for name, policy in policies.items()}

    def batches(self, log: Log) -> dict[str, Batch]:
        """Evaluate every policy on these rounds, and return a batch for each target.

        If slots are pooled, weights compare the mixtures over slots, while draws stay in each
        round's own slot. The slot then acts only through its exposure, and is no covariate.
        """
        log = log if self.coding is None else replace(log, coding=self.coding)
        logging = self.logging.at(log, "logging") if self.logging else None
        reference = self.reference.at(log, "logging") if self.reference else None
        weighed, exposure = logging, None
        if self.slots is not None:
            pooled = self._pooled[None].at(log, "logging")
            log = replace(log, position=None)
            weighed = pooled if logging else None
            exposure = self.slots.exposure(log)
            if reference is not None:  # Each round keeps its reweighting.
                log = replace(log, pscore=log.pscore * pooled.logged / reference.logged)
                reference = pooled
        elif self.arms is not None:
            weighed = self.arms.at(log, "logging")
        pairs = {}
        for name, policy in self.targets.items():
            served = Pair(log, policy.at(log, name), logging)
            target = self._pooled[name].at(log, name) if self.slots else served.target
            pairs[name] = Pair(log, target, weighed, exposure, reference, self.is_narrow), served
        return self._bound(pairs)

    def narrowed(self, batches: Mapping[str, Batch], rows: np.ndarray) -> dict[str, Batch]:
        """Return the batches for some of their `rows`, without evaluating any policy again."""
        taken = dict[int, Any]()  # What the targets share stays shared.

        def take(pair: Pair) -> Pair:
            parts = {k: v for k, v in vars(pair).items() if hasattr(v, "take")}
            taken.update({id(v): v.take(rows) for v in parts.values() if id(v) not in taken})
            return replace(pair, **{name: taken[id(part)] for name, part in parts.items()})

        weightings = next(iter(batches.values())).weightings
        return self._bound({k: (take(w.pair), take(w.draws.pair)) for k, w in weightings.items()})

    def _bound(self, pairs: Mapping[str, tuple[Pair, Pair]]) -> dict[str, Batch]:
        """Make the batches from each target's two pairs: one for weights, and one for draws."""
        weightings, memo = {}, dict[Hashable, Any]()
        for name, (pair, served) in pairs.items():
            draws = Draws(served, self.n_draws, self.seed)
            model = self.models.get(name, self.model)
            weightings[name] = model.bind(pair, draws) if model else ActionWeighting(pair, draws)
        return {name: Batch(name, weightings, memo) for name in weightings}
