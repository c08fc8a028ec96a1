"""What is made of a log's lists: whether their slots are pooled, and how values are corrected."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from ..log import Log
from ..policies import Policy
from ..policies.support import MAX_UNSUPPORTED_MASS, N_DRAWS, deficient_mass
from .cascade import Cascade
from .neighbours import neighbour_effect
from .position import Slots, SlotWeights
from .sample import ListSample


@dataclass(frozen=True)
class ListModel:
    """Without `slots`, each slot is weighted alone, for the `reason` given.

    `rates` are the slots' click rates, and `neighbours` is what `neighbour_effect` found.
    """

    mean_length: float
    cascade: Cascade
    rates: pd.Series
    slots: SlotWeights | None = None
    reason: str = ""
    neighbours: float = 0.0
    seen: Slots | None = None

    @classmethod
    def fit(
        cls,
        lists: ListSample,
        sample: Log,
        logging: Policy | None,
        reweighting: np.ndarray,
        targets: Mapping[str, Policy],
        given: Sequence[float] | None,
    ) -> ListModel:
        cascade, common = Cascade.of(whole := lists.whole or lists), lists.common_slots
        rates = pd.Series(cascade.rates, whole.slots.index)
        model = cls(
            lists.mean_length, cascade.within(whole, lists) if lists.whole else cascade, rates
        )
        if sample.slot is None:
            return replace(model, reason="the log's slots are not known (--position)")
        if cascade.is_found:
            return replace(
                model, reason="a click makes the slots below it less likely to be clicked"
            )
        if logging is None:
            return replace(
                model,
                reason=(
                    "pooling them needs the logging policy, or propensities and pools "
                    "(--logging, --pool)"
                ),
            )

        @cache
        def needs_pooling() -> bool:
            few = sample.take(sample.sample(N_DRAWS))
            stated = logging.at(few, "logging")
            return any(
                deficient_mass(p.at(few, k), stated) > MAX_UNSUPPORTED_MASS
                for k, p in targets.items()
            )

        # Which slots a list has may depend on the user, so the rarer ones take each list's length.
        if (
            len(common) < len(lists.slots)
            and sample.last_slot is not None
            and not lists.whole
            and needs_pooling()
        ):
            common = lists.slots[lists.slots >= MAX_UNSUPPORTED_MASS]
        if len(common) < 2:
            return replace(model, reason="no two slots are in nearly every list")
        weights = given and [given[lists.slots.index.get_loc(slot)] for slot in common.index]
        seen = Slots(sample, logging, reweighting, common, lists.moves)
        if isinstance(slots := seen.weights(targets, weights, needs_pooling), str):
            return replace(model, reason=slots)
        is_tested = lists.moves is not None and slots.source != "assumed"
        effect = neighbour_effect(lists.frame, slots.examination) if is_tested else 0.0
        return replace(model, slots=slots, neighbours=effect, seen=seen)

    def with_targets(self, targets: Mapping[str, Policy]) -> ListModel:
        if self.slots is None or self.seen is None:
            return self
        return replace(self, slots=self.seen.with_targets(self.slots, targets))
