"""Step 6. The estimate and its interval, from the strata's posteriors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import expit, ndtr

from ...inference.interval import Interval, t_quantile
from ...inference.sums import Gradient, Sums, combined
from ...rewards.link import Link
from .by_features import Correction
from .constants import Constants
from .model import Evidence
from .posterior import posterior
from .strata import Stratum


@dataclass(frozen=True)
class Pieces:
    """All that the last step puts together."""

    sums: Sums
    link: Link
    evidence: Evidence
    correction: Correction
    strata: Sequence[Stratum]
    alpha: float
    c: Constants

    def _width(self, *parts: float, otherwise: float = 0.0) -> float:
        """Of a prior. The `parts` count as far as the log shows a direct effect."""
        share = expit(self.c.odds_power * self.evidence.log_odds)
        variance = share * math.hypot(*parts) ** 2 + (1 - share) * otherwise**2
        return math.sqrt(variance + self.c.narrowest**2)

    def _posterior(self, stratum: Stratum, shift: float, width: float, tail: float) -> np.ndarray:
        shifted = replace(stratum, level=stratum.level + shift / self.link.unit)
        return posterior(shifted, self.link, width, self.c.freedom, tail)

    def value(self) -> float:
        """Under a prior as wide as the model is likely to be off."""
        width = self._width(self.c.likely_effect * self.evidence.largest)
        shift = self.correction.trusted * (1 - self.c.overlap * self.evidence.absorbed)
        means = [self._posterior(s, shift, width, 0.5)[0] for s in self.strata]
        return self.link.origin + self.link.unit * np.dot([s.mass for s in self.strata], means)

    def possible_widths(self, breadth: float) -> list[float]:
        """How far off the model may be, by stratum, if a round can show `breadth` of the items."""
        c, link, error, largest = self.c, self.link, self.evidence.error, self.evidence.largest
        effect = c.effect * largest * min(1.0, largest / c.large_effect)
        modelled, logged = (link.eta(link.scaled(self.sums.mean(k))) for k in ("direct", "reward"))
        width = self._width(c.error * error + c.error_squared * error**2, effect, otherwise=c.faint)
        amount = c.amount_width * (link.is_logit and link.dispersion < 0.99)  # Clicks have 1.
        width = math.hypot(width, c.wrong_share * (modelled - logged), amount)
        has_effect = self.evidence.log_odds > 0 and "mass 0" in self.sums.names
        unseen = max(width, c.widest) if has_effect or breadth <= c.min_breadth else width
        return [width if stratum.is_reachable else unseen for stratum in self.strata]

    def interval(self, widths: Sequence[float]) -> tuple[Interval, Gradient]:
        """The strata's margins on each side, added to the noise that they leave out.

        The gradient is that of the linear estimator which this amounts to.
        """
        sums, link, correction = self.sums, self.link, self.correction
        quantile = t_quantile(self.alpha, sums.moments.n_units)
        level, squares, shares, by_model = 0.0, np.zeros(2), [], []
        for stratum, width in zip(self.strata, widths, strict=True):
            mean, *ends = self._posterior(stratum, correction.shift, width, ndtr(-quantile))
            if not link.is_logit:
                ends = np.clip(ends, *link.scaled(np.array(sums.reward_range)))
            level += stratum.mass * mean
            margins, heard = stratum.mass * link.unit * np.abs(np.array(ends) - mean), 0.0
            if information := stratum.size * link.variance(mean):
                heard = 1 / (1 + 1 / (width**2 * information))
                shares.append((stratum.mass * heard, stratum.gradient))
            squares += np.square(margins)
            by_model.append(margins * math.sqrt(1 - heard))
        # One model serves all strata, so what it gets wrong in one it may get wrong in the others.
        squares += 2 * sum(a * b for a, b in combinations(by_model, 2))
        modelled = 1 - sum(share for share, _ in shares)
        gradient = combined(*shares, (modelled, correction.gradient)) | {"direct": 1}
        counted = sum((share * sums.std_error(part)) ** 2 for share, part in shares)
        noise = max(0.0, sums.std_error(gradient) ** 2 - counted)
        squares += quantile**2 * (noise + modelled**2 * correction.allowances)
        value = link.origin + link.unit * level
        missed = self.c.missed_share * modelled * quantile * (value - sums.mean("reward"))
        squares[int(missed > 0)] += missed**2
        below, above = np.sqrt(squares).tolist()
        std_error = (below + above) / 2 / quantile
        return Interval(value, value - below, value + above, std_error), gradient

    def suffices(self, no_model: Interval, modelled: Interval) -> bool:
        """Whether the interval with no model is narrow enough to be used."""
        logged = self.sums.mean("reward")
        keeps_verdict = modelled.lower <= logged <= modelled.upper
        keeps_verdict |= not no_model.lower <= logged <= no_model.upper
        is_costless = keeps_verdict and self.sums.scale is None  # A plan is for reaching a verdict.
        most = self.c.costless_width if is_costless else self.c.log_width
        is_untaught = self.sums.has_a_handful or not np.ptp(self.sums.reward_range)
        return bool(no_model.std_error <= most * modelled.std_error or is_untaught)
