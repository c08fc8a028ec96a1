"""What is made of a log's lists: whether their slots are pooled, and how values are corrected."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..log import Log
from ..policies import Policy
from .cascade import Cascade
from .position import SlotWeights, fit_slots
from .sample import ListSample


@dataclass(frozen=True)
class ListModel:
    """Without `slots`, each slot is weighted alone, for the `reason` given."""

    mean_length: float
    cascade: Cascade
    slots: SlotWeights | None
    reason: str = ""

    @classmethod
    def fit(
        cls,
        lists: ListSample,
        sample: Log,
        logging: Policy | None,
        tilt: np.ndarray,
        targets: Mapping[str, Policy],
        given: Sequence[float] | None,
    ) -> ListModel:
        cascade, common = Cascade.of(lists.whole or lists), lists.common_slots
        cascade = cascade.within(lists.whole, lists) if lists.whole else cascade
        slots: SlotWeights | str
        if sample.slot is None:
            slots = "the log's slots are not known (--position)"
        elif cascade.is_found:
            slots = "a click makes the slots below it less likely to be clicked"
        elif len(common) < 2:
            slots = "no two slots are in nearly every list"
        elif logging is None:
            slots = "pooling them needs the logging policy, or propensities and pools (--logging, --pool)"
        else:
            weights = given and [given[lists.slots.index.get_loc(slot)] for slot in common.index]
            slots = fit_slots(sample, logging, tilt, targets, common, lists.moves, weights)
        if isinstance(slots, str):
            return cls(lists.mean_length, cascade, None, slots)
        return cls(lists.mean_length, cascade, slots)
