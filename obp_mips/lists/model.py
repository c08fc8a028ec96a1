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
from .position import SlotEvidence, SlotWeights
from .sample import ListSample

# Reasons why the slots are not pooled. `position.py` has the others.
NO_SLOTS = "the log's slots are not known (--position)"
CASCADE = "a click makes the slots below it less likely to be clicked"
NO_LOGGING = "pooling them needs the logging policy, or propensities and pools (--logging, --pool)"
NO_COMMON_SLOTS = "no two slots are in nearly every list"


@dataclass(frozen=True)
class ListModel:
    """How a log's lists are modelled.

    Without `slots`, each slot is weighted alone, for this `reason`. `rates` are the slots' click
    rates, and `neighbours` is what `neighbour_effect` found.
    """

    mean_length: float
    cascade: Cascade
    rates: pd.Series
    slots: SlotWeights | None = None
    reason: str = ""
    neighbours: float = 0.0
    evidence: SlotEvidence | None = None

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
        """Fit the cascade, and pool the slots if the log allows it.

        `given` is the user's `slot_weights`, one for each slot of the `lists`.
        """
        model = cls._unpooled(lists)
        if sample.slot is None:
            return replace(model, reason=NO_SLOTS)
        if model.cascade.is_found:
            return replace(model, reason=CASCADE)
        if logging is None:
            return replace(model, reason=NO_LOGGING)

        needs_pooling = cache(lambda: _lacks_support(sample, logging, targets))
        frequencies = lists.common_slots
        has_rare_slots = len(frequencies) < len(lists.slots)
        # Which slots a list has may depend on the user, so the rarer ones take each list's length.
        if has_rare_slots and sample.last_slot is not None and not lists.whole and needs_pooling():
            frequencies = lists.slots[lists.slots >= MAX_UNSUPPORTED_MASS]
        if len(frequencies) < 2:
            return replace(model, reason=NO_COMMON_SLOTS)
        if given:
            given = [given[lists.slots.index.get_loc(slot)] for slot in frequencies.index]
        evidence = SlotEvidence(sample, logging, reweighting, frequencies, lists.moves)
        slots = evidence.weights(targets, given, may_assume=needs_pooling)
        if isinstance(slots, str):
            return replace(model, reason=slots)
        is_tested = lists.moves is not None and slots.source != "assumed"
        effect = neighbour_effect(lists.frame, slots.examination) if is_tested else 0.0
        return replace(model, slots=slots, neighbours=effect, evidence=evidence)

    @classmethod
    def _unpooled(cls, lists: ListSample) -> ListModel:
        whole = lists.whole or lists
        cascade = Cascade.of(whole)
        if lists.whole:
            cascade = cascade.within(whole, lists)
        return cls(lists.mean_length, cascade, pd.Series(cascade.rates, whole.slots.index))

    def with_targets(self, targets: Mapping[str, Policy]) -> ListModel:
        if self.slots is None or self.evidence is None:
            return self
        return replace(self, slots=self.evidence.with_targets(self.slots, targets))


def _lacks_support(log: Log, logging: Policy, targets: Mapping[str, Policy]) -> bool:
    """Whether, slot by slot, some target has too much mass outside the logging policy's support."""
    log = log.take(log.sample(N_DRAWS))
    logging_rows = logging.at(log, "logging")
    target_rows = (policy.at(log, name) for name, policy in targets.items())
    return any(deficient_mass(rows, logging_rows) > MAX_UNSUPPORTED_MASS for rows in target_rows)
