"""What lists add to a conclusion: the error of the slots' weights, and a cascade's correction."""

from __future__ import annotations

import math
from dataclasses import replace

from ..inference.interval import Interval
from ..lists.model import ListModel
from .seam import Conclusion


def ratio_of(conclusion: Conclusion, value: float | None = None) -> float:
    """A value, by default the conclusion's, over the logged one."""
    logged, value = conclusion.sums.mean("reward"), conclusion.value if value is None else value
    return value / logged if logged > 0 else 1.0


def for_lists(
    conclusion: Conclusion, lists: ListModel, target: str, alpha: float, ratio: float | None
) -> Conclusion:
    """`ratio` is the candidate's clicks over the logged ones, if these sums are not of those."""
    cascade, scale = lists.cascade, conclusion.sums.scale or 1
    if not math.isfinite(conclusion.centred.lower):
        return conclusion
    variance = lists.slots.variance(target) if lists.slots else 0.0
    centred = conclusion.widened(math.sqrt(variance / scale), alpha).centred

    ranges = lists.slots.ranges.get(target, (0.0,)) if lists.slots else (0.0,)
    neighbours = lists.neighbours * abs(conclusion.value)

    def corrected(value: float) -> list[float]:
        return (value * cascade.factors(ratio or ratio_of(conclusion, value), scale)).tolist()

    ends = min(corrected(centred.lower)), max(corrected(centred.upper))
    return replace(
        conclusion,
        value=corrected(conclusion.value)[0],
        centred=Interval(corrected(centred.value)[0], *ends, centred.std_error),
        biases=(*conclusion.biases, min(ranges) - neighbours, max(ranges) + neighbours),
        needs_list_model=lists.slots is not None or cascade.is_found,
    )
