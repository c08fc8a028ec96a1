"""What lists add to a conclusion: a cascade's correction, and all that is unknown of the slots."""

from __future__ import annotations

import math
from dataclasses import replace

from ..alerts import Alert
from ..intervals.interval import Interval
from ..lists.model import ListModel
from .protocol import Conclusion

_AB_TEST = "Only an A/B test can measure that."
CASCADE = Alert("cascade", "", "users leave a list after a click", _AB_TEST)
NEIGHBOURS = Alert("neighbours", "", "an item's clicks depend on those beside it", _AB_TEST)
SLOTS = Alert(
    "slot_weights_assumed",
    "",
    "the log does not show how often each slot is looked at",
    "To measure the slots, swap a random pair of neighbours for a day, and log the user and the "
    "propensities.",
)


def ratio_of(conclusion: Conclusion, value: float | None = None) -> float:
    """Return a value, by default the conclusion's, over the logged one."""
    value = conclusion.value if value is None else value
    logged = conclusion.sums.mean("reward")
    return value / logged if logged > 0 else 1.0


def for_lists(
    conclusion: Conclusion, lists: ListModel, target: str, alpha: float, ratio: float | None
) -> Conclusion:
    """Correct a conclusion for a cascade, and allow for what is unknown of slots and neighbours.

    If the conclusion is not about clicks, `ratio` is the candidate's clicks over the logged ones.
    """
    cascade, scale = lists.cascade, conclusion.sums.scale or 1
    if not math.isfinite(conclusion.centred.lower):
        return conclusion
    variance = lists.slots.variance(target) if lists.slots else 0.0
    centred = conclusion.widened(math.sqrt(variance / scale), alpha).centred

    def corrected(value: float) -> list[float]:
        return (value * cascade.factors(ratio or ratio_of(conclusion, value), scale)).tolist()

    below, above = corrected(centred.lower), corrected(centred.upper)
    ends = min(below), max(above)
    allowances = []
    if cascade.is_found:  # Otherwise the doubt about one is a small part of the noise.
        allowances.append(CASCADE._replace(shifts=(ends[0] - below[0], ends[1] - above[0])))
        ends = below[0], above[0]
    if lists.slots and target in lists.slots.ranges:
        allowances.append(SLOTS._replace(shifts=lists.slots.ranges[target]))
    if effect := lists.neighbours * abs(conclusion.value):
        allowances.append(NEIGHBOURS._replace(shifts=(-effect, effect)))
    return replace(
        conclusion,
        value=corrected(conclusion.value)[0],
        centred=Interval(corrected(centred.value)[0], *ends, centred.std_error),
        allowances=tuple(allowances),
        needs_list_model=lists.slots is not None or cascade.is_found,
    )
