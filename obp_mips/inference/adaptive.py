"""How far the logged items themselves correct a model's value, and what doubt is left.

In each stratum the model's level is a prior, whose width follows the evidence of a direct effect,
and the item-weighted residuals are the likelihood. With no evidence the estimate stays at the
feature level; with much, or with many rounds, it moves to the item level.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtr

from ..rewards.link import Link
from .interval import Assessment, Interval, t_quantile
from .point import Point
from .strata import Stratum, strata_of
from .tally import DIRECT, OUTCOME, REWARD, WEIGHT, Tally

# Widths are on the link's scale. They were set on MovieLens, CiteULike and generated worlds.
NARROWEST, WIDEST = 0.02, 2.5
EXPLAINED_SHARE = 0.1  # Of the modelled lift, which may be wrong either way.
SHRUNKEN_SHARE = 0.3  # Of it, which the model may have missed, as it shrinks every effect.
# How much wider an interval from the log alone may be, to be used; and if it costs no verdict.
MAX_LOG_WIDTH, MAX_COSTLESS_WIDTH = 1.25, 2.0
AMOUNT_WIDTH = 0.15  # Items differ in what an order is worth, which few orders cannot rule out.
CLEAR_LOG_ODDS = 5.0
MAX_SCALED_ERROR = 0.4  # About that of the prior alone.
MIN_ROUNDS = 5  # For a stratum's rounds to speak for it.


@dataclass(frozen=True)
class Evidence:
    """What the reward model learned of direct effects, on its link's scale.

    Attributes
    ----------
    log_odds
        That there are any.
    largest
        The most by which any policy's items stand out from random ones, beyond their features.
    error
        The posterior standard deviation of that amount for this candidate.
    reach
        The share of the items that the logging policy can show in a round.
    is_planned
        Whether it is scaled to a log that has not been made.
    """

    link: Link
    log_odds: float
    largest: float
    error: float
    reach: float
    is_planned: bool = False

    def scaled(self, factor: float) -> Evidence:
        """What a sample `factor` times as large is expected to give."""
        error = min(self.error / math.sqrt(factor), max(self.error, MAX_SCALED_ERROR))
        log_odds = self.log_odds * (factor if self.log_odds > 0 else min(factor, 1))
        return replace(self, log_odds=log_odds, error=error, is_planned=True)

    @property
    def likely_width(self) -> float:
        """How far off the model probably is. It sets the estimate."""
        return self._width(0.3 * self.error, 0.1 * self.largest)

    @property
    def possible_width(self) -> float:
        """How far off it may be. A large `error` is mostly the prior's, whose tails are short."""
        error = 0.6 * self.error * (1 + 2 * self.error)
        return self._width(error, 0.3 * self.largest * min(1.0, self.largest / 1.5))

    def _width(self, *parts: float) -> float:
        return math.hypot(math.sqrt(expit(2 * self.log_odds)) * math.hypot(*parts), NARROWEST)


def adapt(
    tally: Tally,
    features: Point,
    around: Interval,
    unsupported: float,
    evidence: Evidence,
    knows_logging: bool,
    alpha: float,
) -> Assessment:
    """`features`, `around` and `unsupported` are the estimate, the interval and the unsupported
    mass under feature-level weights."""
    link, moments, direct = evidence.link, tally.moments, tally.mean(DIRECT)
    low, high = tally.reward_range
    low, high = (0.0, max(link.unit, high)) if link.is_logit else (low, high)
    if not math.isfinite(around.lower):
        value = float(np.clip(direct, low, high))
        whole = Interval(value, low, high, (high - low) / 4)
        point = Point(value, value, 0 * features.gradient, 0.0, True)
        return Assessment(point, whole, "model", True)

    plain, shift = strata_of(tally, link, knows_logging), features.centre - direct
    if evidence.is_planned:
        plain, shift = [stratum.as_modelled(link) for stratum in plain], 0.0
    # A log that lacks a heavy round's click understates the noise of the feature-level correction.
    noise = moments.std_error(features.gradient - np.eye(len(moments.mean))[DIRECT])
    unseen = max(0.0, tally.covariance(OUTCOME, OUTCOME) / tally.effective_count(WEIGHT) - noise**2)
    margins = np.array([around.value - around.lower, around.upper - around.value])
    quantile = t_quantile(alpha, moments.n_units)
    allowances = np.maximum(margins**2 + quantile**2 * (unseen - features.std_error**2), 0)
    strata = [stratum.shifted(shift, link) for stratum in plain]
    lift = link.eta(link.scaled(direct)) - link.eta(link.scaled(tally.mean(REWARD)))
    priced = AMOUNT_WIDTH * (link.is_logit and link.dispersion < 0.99)
    width = math.hypot(evidence.possible_width, EXPLAINED_SHARE * min(abs(lift), 2), priced)
    # A log without exploration cannot show a direct effect, so it is no evidence against one.
    widths = [
        width if s.is_reachable or evidence.reach > 0.5 else max(width, WIDEST) for s in strata
    ]
    given, flat = (link, tally, features, allowances, alpha), [math.inf] * len(strata)
    gradient, found = _interval(strata, widths, *given)
    own_gradient, own = _interval(strata, flat, *given)
    thin, rests_on = sum(s.mass for s in strata if s.rounds < MIN_ROUNDS), "model"
    logged = tally.mean(REWARD)
    is_costless = found.lower <= logged <= found.upper or not own.lower <= logged <= own.upper
    is_costless &= not evidence.is_planned  # A plan needs the width that decides the verdict.
    if own.std_error <= (MAX_COSTLESS_WIDTH if is_costless else MAX_LOG_WIDTH) * found.std_error:
        gradient, found = own_gradient, own.reaching(found)
        rests_on = "log" if thin < 0.2 else "model"
    else:
        for reward in (low, high):
            found = found.allowing_for(unsupported * (reward - found.value))

    # The feature-level correction counts in the estimate only as far as it exceeds its noise.
    shift *= shift**2 / (shift**2 + 2 * (noise**2 + unseen)) if shift else 0.0
    levels = (
        s.mass * s.shifted(shift, link).posterior(link, 1e-6, evidence.likely_width)[0]
        for s in plain
    )
    numbers = [link.origin + link.unit * sum(levels), found.value, found.lower, found.upper]
    value, centre, lower, upper = np.clip(numbers, low, high).tolist()
    if not np.ptp(tally.reward_range):  # Only the prior could move it.
        value = centre = tally.reward_range[0]
        lower, upper = min(lower, value), max(upper, value)
    return Assessment(
        Point(value, centre, gradient, moments.std_error(gradient), True),
        Interval(centre, lower, upper, found.std_error),
        rests_on,
        is_unexplained=bool(thin > 0.2 and max(widths) > 0.4),
        has_direct_effect=bool(evidence.log_odds > CLEAR_LOG_ODDS),
    )


def _interval(
    strata: Sequence[Stratum],
    widths: Sequence[float],
    link: Link,
    tally: Tally,
    features: Point,
    allowances: np.ndarray,
    alpha: float,
) -> tuple[np.ndarray, Interval]:
    """The strata's margins, added in quadrature on each side to the noise that they leave out.

    `allowances` are the squares of the feature-level margins, less what their noise accounts for.
    Also returns the gradient of the linear estimator that this amounts to, to pair a lift by.
    """
    moments, quantile = tally.moments, t_quantile(alpha, tally.moments.n_units)
    gradient, squares = np.zeros(len(moments.mean)), np.zeros(2)
    level, counted, modelled = 0.0, 0.0, 1.0
    for stratum, width in zip(strata, widths, strict=True):
        tails, is_flat = 2 * ndtr(-quantile), math.isinf(width)
        mean, *ends = (
            stratum.alone(link, tails) if is_flat else stratum.posterior(link, tails, width)
        )
        if not link.is_logit:
            ends = np.clip(ends, *link.scaled(np.array(tally.reward_range)))
        level += stratum.mass * mean
        squares += np.square(stratum.mass * link.unit * (np.array(ends) - mean))
        if stratum.gradient is not None:
            information = stratum.size * link.variance(mean) + 1e-12
            share = stratum.mass / (1 + 1 / (width**2 * information))
            gradient, modelled = gradient + share * stratum.gradient, modelled - share
            counted += moments.std_error(share * stratum.gradient) ** 2
    gradient += modelled * features.gradient
    gradient[DIRECT] = 1
    squares += quantile**2 * max(0.0, moments.std_error(gradient) ** 2 - counted)
    squares += modelled**2 * allowances
    value = link.origin + link.unit * level
    missed = modelled * SHRUNKEN_SHARE * quantile * (value - tally.mean(REWARD))
    squares[int(missed > 0)] += missed**2
    below, above = np.sqrt(squares).tolist()
    return gradient, Interval(value, value - below, value + above, (below + above) / 2 / quantile)
