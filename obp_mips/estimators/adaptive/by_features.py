"""Step 4. The correction by features: the model's residuals, under weights on a few of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...estimation.seam import Sample
from ...inference.diagnostics import MIN_EFFECTIVE_SIZE
from ...inference.interval import t_quantile, weighted_interval, weighted_mean
from ...inference.sums import Gradient, Sums, combined
from ...numerics.categories import Dims
from ...numerics.moments import effective_size
from ...rewards.link import Link
from .constants import Constants
from .posterior import posterior
from .strata import Stratum, with_rounds


def useful_dims(importance: np.ndarray, sample: Sample, c: Constants) -> tuple[Dims, Dims]:
    """Of fixed features: those that matter most, while the weights stay steady; and all that do."""
    bayes, log = sample.weighting().bayes, sample.log
    if bayes is None or not bayes.is_deterministic:
        return sample.weighting().dims, sample.weighting().dims
    tried = np.argsort(-importance, kind="stable")[: c.max_tried_dims].tolist()

    def size(*dims: int) -> float:
        weights = bayes.weights([tuple(sorted(dims))])[0]
        return effective_size(weights, log.group) * sample.n_rounds / len(log)

    def grown(kept: list[int], least: float) -> list[int]:
        for dim in tried:
            matters = dim not in kept and importance[dim] >= c.min_importance * importance.sum()
            kept = [*kept, dim] if matters and size(*kept, dim) >= least else kept
        return kept

    steady = grown([], max(MIN_EFFECTIVE_SIZE, c.min_feature_share * sample.n_rounds))
    steady = steady or [max(tried, key=size)]
    return tuple(sorted(steady)), tuple(sorted(grown(steady, MIN_EFFECTIVE_SIZE)))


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

    def refined(self, sums: Sums, link: Link, c: Constants) -> Correction:
        """By the weights on all features that matter, as far as their rounds outweigh the model.

        The model shrinks every effect, and steady weights mend that for a few features only.
        """
        if "weight fine" not in sums.names or not sums.mean("weight fine"):
            return self
        direct, width = link.scaled(sums.mean("direct")), c.unmended
        stratum = with_rounds(Stratum(1.0, direct), sums, link, "fine", c)

        def moved(shift: float) -> float:
            own = replace(stratum, level=stratum.level + shift / link.unit)
            own = own if sums.scale is None else own.as_modelled(link)
            return link.unit * (posterior(own, link, width, c.freedom, 0.5)[0] - stratum.level)

        heard = 1 - 1 / (1 + width**2 * stratum.size * link.variance(stratum.level))
        gradient = combined((1 - heard, self.gradient), (heard, stratum.gradient)) | {"direct": 1}
        return Correction(moved(self.shift), moved(self.trusted), gradient, self.allowances)
