"""What lists add to a finding: the error of the slots' weights, and a cascade's correction."""

from __future__ import annotations

import math
from dataclasses import replace

from ..inference.interval import Interval, t_quantile
from ..inference.tally import REWARD
from ..lists.model import ListModel
from .conclude import Finding


def ratio_of(found: Finding, value: float | None = None) -> float:
    """A value, by default the finding's, over the logged one."""
    logged, value = found.tally.mean(REWARD), found.point.value if value is None else value
    return value / logged if logged > 0 else 1.0


def for_lists(
    found: Finding, lists: ListModel, alpha: float, scale: float, ratio: float | None
) -> Finding:
    """`ratio` is the candidate's clicks over the logged ones, if this finding is not of those."""
    own, cascade = found.centred, lists.cascade
    if not math.isfinite(own.lower):
        return found
    if lists.slots is not None:
        error = math.sqrt(lists.slots.variances.get(found.key.target, 0.0) / scale)
        extra = t_quantile(alpha, found.tally.moments.n_units) * error
        below, above = (math.hypot(end - own.value, extra) for end in (own.lower, own.upper))
        own = Interval(
            own.value, own.value - below, own.value + above, math.hypot(own.std_error, error)
        )

    def corrected(value: float) -> list[float]:
        return (value * cascade.factors(ratio or ratio_of(found, value), scale)).tolist()

    own = Interval(
        corrected(own.value)[0], min(corrected(own.lower)), max(corrected(own.upper)), own.std_error
    )
    is_modelled = lists.slots is not None or cascade.is_found
    return replace(
        found,
        point=replace(found.point, value=corrected(found.point.value)[0]),
        centred=own,
        needs_list_model=is_modelled,
    )
