"""The lift by the items' own weights, with an interval that needs no model of the reward.

With w the candidate's probability of the logged item over the logging policy's, and d = w - 1:

    lift = mean d (r - beta),    beta = sum d^2 r / sum d^2

(Jeunen and Ustimenko, 2024). Rounds on which the two policies agree add no noise. The team's own
prediction q takes away more. It enters only as a term whose mean is 0 whatever q is:

    d q(x, a) - (q(x, pi) - q(x, pi_0))
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..engine.batch import ITEMS, Batch
from ..engine.overlap import Overlap
from ..engine.protocol import Conclusion, Fitted, Sample
from ..intervals import empirical_likelihood
from ..intervals.interval import Interval, student, t_quantile
from ..intervals.sums import Gradient, Sums, combined
from .calibrated import Calibrated
from .weighted import Weighted

ROUNDING = 1e-3  # Weights that are all equal still get a range, so that their errors cannot matter.
CONTROL_VARIATE = "control variate"


@dataclass(frozen=True)
class LogOnly(Fitted):
    """If the logging policy is stated, `fit` adds what it says of the rounds that were not seen."""

    lightest: float = 0.0  # The range of the weights that a round can have.
    heaviest: float = 0.0
    unsupported: float = 0.0  # The candidate's probability of items that it never shows.
    is_stated: bool = False
    predicted: Calibrated | None = None

    dims = ITEMS

    @property
    def key(self) -> Hashable:
        return "log_only" if self.predicted else Weighted(ITEMS).key

    def fit(self, sample: Sample) -> LogOnly:
        overlap = Overlap.of(sample, ITEMS)
        lightest, heaviest = float(overlap.logged.min()), float(overlap.drawn.max())
        is_stated = sample.weighting().pair.known_logging is not None
        predicted = Calibrated.of(sample.predictions, sample.log) if sample.predictions else None
        return LogOnly(lightest, heaviest, sample.unsupported_mass(ITEMS), is_stated, predicted)

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        return {"weight": batch.weights(ITEMS), **self.control(batch)}

    def control(self, batch: Batch) -> Mapping[str, np.ndarray]:
        """The column of the term whose mean is 0, if there are predictions."""
        if (predicted := self.predicted) is None:
            return {}
        return batch.latest(CONTROL_VARIATE, lambda: {CONTROL_VARIATE: predicted.control(batch)})

    def _term(self, prefix: str) -> Gradient:
        return {f"{prefix}term": 1.0} | ({CONTROL_VARIATE: -1.0} if self.predicted else {})

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        return self.of_columns(sums, alpha, "", sums.heaviest.max())

    def of_columns(self, sums: Sums, alpha: float, prefix: str, heaviest: float) -> Conclusion:
        """Student's interval, and as `biases` how much further the empirical likelihood goes.

        The sums have the columns "weight" and "term" under that `prefix`, and `heaviest` is the
        largest weight among their rounds.
        """
        (low, high), (baseline, by_baseline) = sums.reward_bounds, sums.baseline
        quantile = t_quantile(alpha, sums.moments.n_units)
        if not math.isfinite(quantile):
            anything = Interval(baseline, low, high, math.inf)
            return Conclusion(baseline, anything, by_baseline, sums, "log", allows_for_bias=True)

        # In the estimate, the items that are never shown earn the baseline.
        mean, scatter = self._moments(sums, prefix, 1 - self.unsupported)
        (_, products), (_, squares) = scatter + sums.count * np.outer(mean, mean)
        # In lists that are only reordered, each list's d sums to 0 but for rounding.
        beta = products / (squares + sums.count * np.finfo(float).eps)
        value = float(np.clip(baseline + mean[0] - beta * mean[1], low, high))
        by_weights = {**self._term(prefix), f"{prefix}weight": -beta}
        gradient = combined((1, by_weights), (self.unsupported, by_baseline))
        plain = student(sums, value, gradient, alpha).within(low, high)
        margin = quantile * sums.std_error(combined((1, gradient), (-1, by_baseline)))

        # In the interval, they may earn anything.
        moments = *self._moments(sums, prefix, 1), sums.count
        ends = [
            empirical_likelihood.ends(*moments, extremes, quantile)
            for extremes in self._extremes(sums, prefix, heaviest, quantile)
        ]
        lower = baseline + np.min(ends) + self.unsupported * low
        upper = baseline + np.max(ends) + self.unsupported * high
        below = np.clip(lower - (value - margin), low - plain.lower, 0)
        above = np.clip(upper - (value + margin), 0, high - plain.upper)
        biases = float(below), float(above)
        return Conclusion(value, plain, gradient, sums, "log", allows_for_bias=True, biases=biases)

    def _moments(self, sums: Sums, prefix: str, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The means and the scatter of w r less that share of the baseline, and of the excess d."""
        weight, term, (baseline, by_baseline) = f"{prefix}weight", self._term(prefix), sums.baseline
        earned = sum(sign * sums.mean(name) for name, sign in term.items())
        excess = sums.mean(weight) - (1 - self.unsupported)
        mean = np.array([earned - share * baseline, excess])
        if sums.scale is not None:  # A planned log has the weights that are expected.
            mean -= excess * np.array([baseline, 1])
        by_term = combined((1, term), (-share, by_baseline))
        return mean, sums.error_covariance(by_term, {weight: 1}) * sums.count**2

    def _extremes(
        self, sums: Sums, prefix: str, heaviest: float, quantile: float
    ) -> Iterator[np.ndarray]:
        """Each is a whole cluster, and the heaviest stands for any weight that is missing."""
        cluster = max(sums.design_effect(prefix + name) for name in ("weight", "term"))
        size = cluster * sums.thinning("reward")
        missing = sums.count * (self.unseen_mass(sums, prefix, quantile) - self.unsupported)
        least = max(0.0, min(self.lightest, 1 - 2 * self.unsupported - ROUNDING))
        most = max(self.heaviest, heaviest, 1 + ROUNDING + missing / size)

        def corners(*rewards: float) -> np.ndarray:
            pairs = itertools.product((least, most), rewards)
            return np.array([((w - 1) * r, w - 1 + self.unsupported) for w, r in pairs])

        (low, high), (least_q, most_q) = (
            sums.reward_bounds,
            self.predicted.ends if self.predicted else (0, 0),
        )
        yield size * corners(low - most_q, high - least_q)
        if sums.moments.usual_weight > 1:  # A row with no reward stands for many.
            yield cluster * sums.moments.usual_weight * corners(0.0)

    def unseen_mass(self, sums: Sums, prefix: str, quantile: float) -> float:
        """What is never shown. Propensities show that as a mean weight that is too low."""
        if self.is_stated or sums.scale is not None:
            return self.unsupported
        weight = f"{prefix}weight"
        return max(0.0, 1 - sums.mean(weight) - quantile * sums.std_error({weight: 1}))
