"""IPS and MIPS."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

from ..engine.batch import ITEMS
from ..engine.protocol import Conclusion, Fitted, Sample
from ..intervals.interval import weighted_interval, weighted_mean
from ..intervals.sums import Sums
from ..numerics.categories import Dims

MAX_UNKNOWN_MASS = 0.9


@dataclass(frozen=True)
class Weighted(Fitted):
    """V = mean w r or, if `normalized`, sum w r / sum w.

    w is the target's probability over the logging policy's: of the logged item for IPS, whose
    `dims` are `ITEMS`, and of those dimensions of its embedding for MIPS. `fit` adds what the
    weights know of their own error: `Sample.weight_variance` and `Weighting.unknown_mass`.
    """

    dims: Dims | None = None
    normalized: bool = False
    variance: float = 0.0
    unknown: float = 0.0

    @property
    def key(self) -> Hashable:
        return type(self).__name__, self.dims  # A subclass may have other columns.

    def fit(self, sample: Sample) -> Weighted:
        weighting = sample.weighting(self.dims)
        dims = None if self.dims and self.dims == weighting.dims else self.dims
        unknown = min(weighting.unknown_mass, MAX_UNKNOWN_MASS)
        return replace(self, dims=dims, variance=sample.weight_variance(dims), unknown=unknown)

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        value, gradient = weighted_mean(sums, self.normalized)
        # Without a reward model, the embedding is taken to explain half of the reward's variance.
        variance = self.variance * sums.covariance("reward", "reward") / 2
        interval = weighted_interval(sums, self.normalized, alpha, variance)
        # The actions of unknown embedding may gain as much over the log as the others do.
        gain = (value - sums.mean("reward")) * self.unknown / (1 - self.unknown)
        rests_on = "log" if self.dims == ITEMS else "model"
        return Conclusion(value, interval.allowing_for(gain), gradient, sums, rests_on)
