"""How much more logging would settle a lift."""

from __future__ import annotations

import math
from dataclasses import replace

from scipy.special import ndtri

from ..estimation.engine import Outcome
from ..estimation.overlap import Overlap
from ..estimation.score import ACTIONS
from ..inference.diagnostics import MIN_EFFECTIVE_SIZE
from ..inference.tally import OUTCOME, REWARD, TERM, Tally
from . import lifts, verdicts
from .results import Plan

POWER, SERVED_SHARE = 0.8, 0.05
SHRINKAGE = 0.2  # What the adaptive model takes from a lift that is only just settled.
MAX_CAUTION = 1.5  # How much more than the normal theory an interval's allowances may ask for.
SIZE_MARGIN = 1.1
MAX_ROUNDS = 1e13


def plan(outcome: Outcome, overlap: Overlap, lift: float, alpha: float) -> Plan:
    tally = outcome.headline.tally
    if outcome.snips and verdicts.is_logging_policy(outcome.snips):
        return Plan(lift, None, None, None, "it shows just what the logging policy showed")
    if not (logged := tally.covariance(REWARD, REWARD)):
        return Plan(lift, None, None, None, "the logged rewards do not vary")
    if not lift or not math.isfinite(lift):
        return Plan(0.0, None, None, None, "its estimated lift is 0 (--min-lift sets another)")
    own, effect = _variance_at(tally, lift), tally.moments.design_effect(REWARD)
    per_variance = ((ndtri(1 - alpha / 2) + ndtri(POWER)) / lift) ** 2
    # Users who see only one policy bring their own level, which no pairing removes.
    ab_test = per_variance * 2 * (logged + own) * effect
    per_variance *= min(1.0, tally.covariance(OUTCOME, OUTCOME) / logged)
    served = per_variance * overlap.variance(SERVED_SHARE, own, logged) * effect
    obstacle, today = _obstacle(outcome), math.inf
    if not obstacle:
        today = _by_scaling(outcome, lift, alpha)
        if overlap.unreached < 1e-3 and outcome.snips:
            # This rests on the policies, and not on which heavy rounds the log happens to hold.
            paired = outcome.snips.tally.moments.design_effect(TERM)
            by_items = per_variance * overlap.variance(0, own, logged) * paired
            if outcome.headline.key.dims == ACTIONS:
                today = min(max(today, by_items), MAX_CAUTION * by_items)
                # No verdict is given below an effective size, which a log reaches only on average.
                per_size = overlap.shares @ overlap.drawn * paired
                today = max(today, SIZE_MARGIN * MIN_EFFECTIVE_SIZE * per_size)
            elif outcome.headline.is_adaptive or today > MAX_ROUNDS:
                today = min(today, by_items)
        if today > MAX_ROUNDS:
            obstacle = "the log can never show some of its items, and they could outweigh the lift"
    # If noise set the margin, a lift a quarter larger would need two thirds of the rounds.
    is_rough = not obstacle and outcome.headline.is_adaptive
    is_rough = is_rough and _settles(outcome, 1.25 * lift, alpha, today / 3)
    lengths = _rounded(today), _rounded(min(served, today)), _rounded(ab_test)
    return Plan(lift, *lengths, obstacle, is_rough)


def _obstacle(outcome: Outcome) -> str:
    if outcome.review.is_contradicted:
        return "the log contradicts what was stated of the logging policy"
    if (mass := outcome.review.diagnostics.unsupported_mass) > verdicts.MAX_UNSUPPORTED_MASS:
        return f"the logging policy never shows {mass:.0%} of what it would show"
    return ""


def _variance_at(tally: Tally, lift: float) -> float:
    """That of the reward under a candidate with this lift.

    A reward that is often 0 is taken to gain by being 0 less often.
    """
    mean, variance = tally.mean(REWARD), tally.covariance(REWARD, REWARD)
    if tally.reward_range[0] != 0:
        return variance
    value = min(max(mean + lift, mean / 10), 0.95 * tally.reward_range[1])
    return max(tally.mean_product(REWARD, REWARD) * value / mean - value**2, variance / 10)


def _settles(outcome: Outcome, lift: float, alpha: float, rounds: float) -> bool:
    """Whether at this length the lift exceeds the estimator's margin, plus enough for its noise."""
    scale = rounds / outcome.headline.tally.count
    found = outcome.at_level(alpha, scale)
    found = replace(found, point=replace(found.point, value=found.centred.value))
    gap = lifts.allowing_for_unsupported(lifts.lift(found, alpha), outcome)
    margin = gap.value - gap.lower if lift > 0 else gap.upper - gap.value
    noise = lifts.sampling_error(found)
    # A lift that stands well clear of its noise is hardly shrunk.
    shrunk = min(SHRINKAGE * abs(lift), noise) if found.is_adaptive else 0
    size = scale * outcome.review.diagnostics.effective_sample_size
    has_size = size >= MIN_EFFECTIVE_SIZE or not verdicts.needs_weights(found)
    return bool(has_size and margin + ndtri(POWER) * noise <= abs(lift) - shrunk)


def _by_scaling(outcome: Outcome, lift: float, alpha: float) -> float:
    low, high = 50.0, MAX_ROUNDS
    if not _settles(outcome, lift, alpha, high):
        return math.inf
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if _settles(outcome, lift, alpha, middle) else (middle, high)
    return high


def _rounded(rounds: float) -> int | None:
    """To two digits, which is more than the figure is good for."""
    return None if rounds > MAX_ROUNDS else int(float(f"{max(rounds, 10):.2g}"))
