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
    """V = mean r + mean d (r - beta).

    If the logging policy is stated, `fit` adds what it implies of the rounds that were not seen.
    """

    lightest: float = 0.0  # The range of the weights that a round can have.
    heaviest: float = 0.0
    unsupported: float = 0.0  # The candidate's probability of items that it never shows.
    is_stated: bool = False
    calibrated: Calibrated | None = None

    dims = ITEMS

    @property
    def key(self) -> Hashable:
        return "log_only" if self.calibrated else Weighted(ITEMS).key

    def fit(self, sample: Sample) -> LogOnly:
        overlap = Overlap.of(sample, ITEMS)
        calibrated = Calibrated.of(sample.predictions, sample.log) if sample.predictions else None
        return LogOnly(
            lightest=float(overlap.logged.min()),
            heaviest=float(overlap.drawn.max()),
            unsupported=sample.unsupported_mass(ITEMS),
            is_stated=sample.weighting().pair.known_logging is not None,
            calibrated=calibrated,
        )

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        return {"weight": batch.weights(ITEMS), **self.control(batch)}

    def control(self, batch: Batch) -> Mapping[str, np.ndarray]:
        """Return the control variate's column, if there are predictions."""
        if (calibrated := self.calibrated) is None:
            return {}
        return batch.latest(CONTROL_VARIATE, lambda: {CONTROL_VARIATE: calibrated.control(batch)})

    def _term(self, prefix: str) -> Gradient:
        """Return w r less any control variate, as the factors of their columns."""
        term = {f"{prefix}term": 1.0}
        if self.calibrated:
            term[CONTROL_VARIATE] = -1.0
        return term

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        return self.of_columns(sums, alpha, prefix="", heaviest=sums.heaviest.max())

    def of_columns(self, sums: Sums, alpha: float, prefix: str, heaviest: float) -> Conclusion:
        """Return Student's interval, with how much further empirical likelihood goes as `biases`.

        The sums have the columns "weight" and "term" under that `prefix`, and `heaviest` is the
        largest weight among their rounds.
        """
        low, high = sums.reward_bounds
        baseline, by_baseline = sums.baseline
        quantile = t_quantile(alpha, sums.moments.n_units)
        if not math.isfinite(quantile):
            whole_range = Interval(baseline, low, high, math.inf)
            return Conclusion(baseline, whole_range, by_baseline, sums, "log", allows_for_bias=True)

        value, gradient = self._estimate(sums, prefix)
        plain = student(sums, value, gradient, alpha).within(low, high)
        margin = quantile * sums.std_error(combined((1, gradient), (-1, by_baseline)))

        # In the interval, the items that are never shown may earn anything.
        mean, scatter = self._moments(sums, prefix, share=1)
        ends = [
            empirical_likelihood.ends(mean, scatter, sums.count, extremes, quantile)
            for extremes in self._extremes(sums, prefix, heaviest, quantile)
        ]
        lower = baseline + np.min(ends) + self.unsupported * low
        upper = baseline + np.max(ends) + self.unsupported * high
        below = np.clip(lower - (value - margin), low - plain.lower, 0)
        above = np.clip(upper - (value + margin), 0, high - plain.upper)
        biases = float(below), float(above)
        return Conclusion(value, plain, gradient, sums, "log", allows_for_bias=True, biases=biases)

    def _estimate(self, sums: Sums, prefix: str) -> tuple[float, Gradient]:
        """Return the value and its gradient. Items that are never shown earn the baseline."""
        baseline, by_baseline = sums.baseline
        mean, scatter = self._moments(sums, prefix, share=1 - self.unsupported)
        (_, products), (_, squares) = scatter + sums.count * np.outer(mean, mean)
        # In lists that are only reordered, each list's d sums to 0 but for rounding.
        beta = products / (squares + sums.count * np.finfo(float).eps)
        value = float(np.clip(baseline + mean[0] - beta * mean[1], *sums.reward_bounds))
        by_weights = {**self._term(prefix), f"{prefix}weight": -beta}
        return value, combined((1, by_weights), (self.unsupported, by_baseline))

    def _moments(self, sums: Sums, prefix: str, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and scatter of (z, d), for z = w r less a `share` of the baseline."""
        weight, term = f"{prefix}weight", self._term(prefix)
        baseline, by_baseline = sums.baseline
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
        """Yield sets of the most extreme rounds (z, d) that the log may have missed.

        Each round counts as a whole cluster, and the heaviest stands for any missing weight.
        """
        design_effect = max(sums.design_effect(prefix + name) for name in ("weight", "term"))
        size = design_effect * sums.thinning("reward")
        missing = sums.count * (self.unseen_mass(sums, prefix, quantile) - self.unsupported)
        least = max(0.0, min(self.lightest, 1 - 2 * self.unsupported - ROUNDING))
        most = max(self.heaviest, heaviest, 1 + ROUNDING + missing / size)

        def corners(*rewards: float) -> np.ndarray:
            pairs = itertools.product((least, most), rewards)
            return np.array([((w - 1) * r, w - 1 + self.unsupported) for w, r in pairs])

        low, high = sums.reward_bounds
        least_q, most_q = self.calibrated.ends if self.calibrated else (0, 0)
        yield size * corners(low - most_q, high - least_q)
        if sums.moments.usual_weight > 1:  # A row with no reward stands for many.
            yield design_effect * sums.moments.usual_weight * corners(0.0)

    def unseen_mass(self, sums: Sums, prefix: str, quantile: float) -> float:
        """Return the share of the candidate's choices that the logging policy never shows.

        With only propensities, it is what the mean weight clearly falls short of 1 by.
        """
        if self.is_stated or sums.scale is not None:
            return self.unsupported
        weight = f"{prefix}weight"
        return max(0.0, 1 - sums.mean(weight) - quantile * sums.std_error({weight: 1}))
