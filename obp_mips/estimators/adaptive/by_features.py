"""Step 4. The correction by features: the model's residuals, under weights on a few of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...estimation.seam import Sample
from ...inference.diagnostics import MIN_EFFECTIVE_SIZE
from ...inference.interval import t_quantile, weighted_interval, weighted_mean
from ...inference.sums import Gradient, Sums
from ...numerics.categories import Dims
from ...numerics.moments import effective_size
from .constants import Constants


def useful_dims(importance: np.ndarray, sample: Sample, c: Constants) -> Dims:
    """Of fixed features, those that matter most, for as long as the weights stay steady."""
    bayes, log = sample.weighting().bayes, sample.log
    if bayes is None or not bayes.is_deterministic:
        return sample.weighting().dims
    tried = np.argsort(-importance, kind="stable")[: c.max_tried_dims].tolist()
    least = max(MIN_EFFECTIVE_SIZE, c.min_feature_share * sample.n_rounds)

    def size(*dims: int) -> float:
        weights = bayes.weights([tuple(sorted(dims))])[0]
        return effective_size(weights, log.group) * sample.n_rounds / len(log)

    kept: list[int] = []
    for dim in tried:
        if importance[dim] >= c.min_importance * importance.sum() and size(*kept, dim) >= least:
            kept.append(dim)
    return tuple(sorted(kept or [max(tried, key=size)]))


@dataclass(frozen=True)
class Correction:
    """`shift` is the weighted mean of the residuals, and `trusted` its part that exceeds noise.

    `gradient` is that of the corrected value. `allowances` are variances, below and above, that
    the rounds' own spread does not show.
    """

    shift: float
    trusted: float
    gradient: Gradient
    allowances: np.ndarray

    @classmethod
    def of(cls, sums: Sums, variance: float, alpha: float, c: Constants) -> Correction:
        """`variance` is what estimating the weights adds."""
        value, gradient = weighted_mean(sums, normalized=True)
        shift = value - sums.mean("direct") if sums.scale is None else 0.0
        # A log that lacks a heavy round's click understates the noise. Equal spreads would not.
        seen = sums.std_error({**gradient, "direct": 0}) ** 2
        noise = max(seen, sums.covariance("residual", "residual") / sums.effective_count("weight"))
        interval = weighted_interval(sums, True, alpha, variance)
        margins = np.array([value - interval.lower, interval.upper - value])
        allowances = (margins / t_quantile(alpha, sums.moments.n_units)) ** 2
        allowances += noise - seen - sums.std_error(gradient) ** 2
        trusted = shift * shift**2 / (shift**2 + c.caution * noise) if shift else 0.0
        return cls(shift, trusted, gradient, np.maximum(allowances, 0))
