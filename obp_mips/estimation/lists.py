"""What lists add to a conclusion: the error of the slots' weights, and a cascade's correction."""

from __future__ import annotations

import math
from dataclasses import replace

from ..inference.interval import Interval, t_quantile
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
    centred, cascade, scale = conclusion.centred, lists.cascade, conclusion.sums.scale or 1
    if not math.isfinite(centred.lower):
        return conclusion
    error = math.sqrt(lists.slots.variances.get(target, 0.0) / scale) if lists.slots else 0.0
    extra = t_quantile(alpha, conclusion.sums.moments.n_units) * error if error else 0.0
    below = math.hypot(centred.value - centred.lower, extra)
    above = math.hypot(centred.upper - centred.value, extra)

    def corrected(value: float) -> list[float]:
        return (value * cascade.factors(ratio or ratio_of(conclusion, value), scale)).tolist()

    ends = min(corrected(centred.value - below)), max(corrected(centred.value + above))
    return replace(
        conclusion,
        value=corrected(conclusion.value)[0],
        centred=Interval(corrected(centred.value)[0], *ends, math.hypot(centred.std_error, error)),
        needs_list_model=lists.slots is not None or cascade.is_found,
    )
