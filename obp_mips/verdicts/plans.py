"""How much more logging would settle a lift."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..diagnostics.weights import MAX_UNSUPPORTED_MASS, MIN_EFFECTIVE_SIZE
from ..engine import lifts
from ..engine.batch import ITEMS
from ..engine.conclude import Evaluation
from ..engine.overlap import Overlap
from ..intervals.sums import CONTROL, Sums
from . import rule
from .results import Plan

POWER, SERVED_SHARE = 0.8, 0.05
SHRINKAGE = 0.2  # What an estimator that allows for bias takes from a lift that is barely settled.
MAX_CAUTION = 1.5  # How much more than the normal theory an interval's allowances may ask for.
SIZE_MARGIN = 1.1
MIN_ROUNDS, MAX_ROUNDS = 50.0, 1e13
SLOTS_UNKNOWN = "nothing in the log shows how often each slot is looked at"


def plan(evaluation: Evaluation, overlap: Overlap, lift: float, alpha: float) -> Plan:
    """Return the rounds that would settle `lift`: as today, with it served, or in an A/B test."""
    sums = evaluation.headline.sums
    if rule.is_logging_policy(evaluation):
        return Plan(lift, None, None, None, rule.SAME)
    if not (logged := sums.covariance("reward", "reward")):
        return Plan(lift, None, None, None, "the logged rewards do not vary")
    if not lift or not math.isfinite(lift):
        return Plan(0.0, None, None, None, "its estimated lift is 0 (--min-lift sets another)")
    targeted, effect = variance_at(sums, lift), sums.design_effect("reward")
    scale = per_variance(lift, alpha)
    # Users who see only one policy bring their own level, which no pairing removes.
    ab_test = scale * 2 * (logged + targeted) * effect
    scale *= min(1.0, sums.covariance("residual", "residual") / logged)
    served = scale * overlap.variance(SERVED_SHARE, targeted, logged) * effect
    has_arms = CONTROL[0] in sums.names  # `overlap` is then with their mixture, not the control.
    bias, fault = _bias(evaluation, lift)
    obstacle = fault if bias >= abs(lift) else _obstacle(evaluation, lift)
    today = math.inf
    if not obstacle:
        today = _by_scaling(evaluation, lift - math.copysign(bias, lift), alpha)
        is_unbiased = not (has_arms or bias or any(evaluation.headline.all_biases))
        if overlap.unreached < 1e-3 and is_unbiased:
            unclustered = scale * overlap.variance(0, targeted, logged)
            today = _by_overlap(evaluation, overlap, today, unclustered)
        if today < sums.count:
            today = max(today, _by_own_margin(evaluation, lift, alpha))
        if today > MAX_ROUNDS:
            obstacle = _why_endless(evaluation)
    # If noise set the margin, a lift a quarter larger would need two thirds of the rounds.
    is_rough = not obstacle and evaluation.headline.allows_for_bias
    is_rough = is_rough and _settles(evaluation, 1.25 * lift, alpha, today / 3)
    if_served = None if has_arms else rounded(min(served, today))
    return Plan(lift, rounded(today), if_served, rounded(ab_test), obstacle, is_rough)


def _by_overlap(
    evaluation: Evaluation, overlap: Overlap, by_scaling: float, unclustered: float
) -> float:
    """Bound a length `by_scaling` with the one that weights on the items would need.

    That rests on the policies, and not on which heavy rounds the log happens to hold. It is
    `unclustered` for independent rounds.
    """
    if not evaluation.check:
        return by_scaling
    design_effect = evaluation.check.sums.design_effect("term")
    by_items = unclustered * design_effect
    if evaluation.used.dims == ITEMS:
        rounds = min(max(by_scaling, by_items), MAX_CAUTION * by_items)
        # No verdict is given below an effective size, which a log reaches only on average.
        per_size = overlap.shares @ overlap.drawn * design_effect
        return max(rounds, SIZE_MARGIN * MIN_EFFECTIVE_SIZE * per_size)
    if evaluation.headline.allows_for_bias or by_scaling > MAX_ROUNDS:
        return min(by_scaling, by_items)
    return by_scaling


def _why_endless(evaluation: Evaluation) -> str:
    if evaluation.having("neighbours"):
        return "the log cannot show what its neighbours do to an item"
    if evaluation.having("slot_weights_assumed"):
        return SLOTS_UNKNOWN
    return "the log can never show some of its items, and they could outweigh the lift"


def per_variance(lift: float, alpha: float) -> float:
    """The rounds that settle a lift, for each unit of variance in a round's term."""
    return float(((ndtri(1 - alpha / 2) + ndtri(POWER)) / lift) ** 2)


def _bias(evaluation: Evaluation, lift: float) -> tuple[float, str]:
    """The most of a lift that some fault could explain, however long the log; and that fault."""
    lasting = ("logging_mismatch", "not_shown", "not_random", "events_unmatched")
    alerts = [alert for alert in evaluation.alerts if alert.doubt and alert.code in lasting]
    sizes = [(abs(lifts.reach(a, evaluation.headline)[int(lift < 0)]), a.doubt) for a in alerts]
    return max(sizes, key=lambda pair: pair[0], default=(0.0, ""))


def _obstacle(evaluation: Evaluation, lift: float) -> str:
    if evaluation.diagnostics.unsupported_mass > MAX_UNSUPPORTED_MASS:
        return "the logging policy never shows some of what it would show"
    biases = np.abs(evaluation.headline.all_biases)
    if evaluation.having("slot_weights_assumed") and (biases >= abs(lift)).any():
        return SLOTS_UNKNOWN
    return ""


def variance_at(sums: Sums, lift: float) -> float:
    """Return the reward's variance under a candidate with this lift.

    A reward that is often 0 is taken to gain by being 0 less often.
    """
    mean, variance = sums.mean("reward"), sums.covariance("reward", "reward")
    if sums.reward_range[0] != 0:
        return variance
    value = min(max(mean + lift, mean / 10), 0.95 * sums.reward_range[1])
    return max(sums.mean_product("reward", "reward") * value / mean - value**2, variance / 10)


def _settles(evaluation: Evaluation, lift: float, alpha: float, rounds: float) -> bool:
    """Whether at this length the lift exceeds the estimator's margin, plus enough for its noise."""
    scale = max(rounds, MIN_ROUNDS) / evaluation.headline.sums.count
    planned = evaluation.again(alpha, scale)
    planned = replace(planned, value=planned.centred.value)
    gap = lifts.lift(planned, alpha, evaluation.diagnostics.unsupported_mass)
    margin = gap.value - gap.lower if lift > 0 else gap.upper - gap.value
    noise = lifts.sampling_error(planned)
    # A lift that stands well clear of its noise is hardly shrunk.
    shrunk = min(SHRINKAGE * abs(lift), noise) if planned.allows_for_bias else 0
    size = scale * evaluation.diagnostics.effective_sample_size
    has_size = size >= MIN_EFFECTIVE_SIZE or planned.allows_for_bias
    return bool(has_size and margin + ndtri(POWER) * noise <= abs(lift) - shrunk)


def _by_own_margin(evaluation: Evaluation, lift: float, alpha: float) -> float:
    """A log whose margin exceeds the lift is too short, whatever a planned one would show."""
    found = evaluation.headline
    gap = lifts.lift(found, alpha, evaluation.diagnostics.unsupported_mass)
    margin = gap.value - gap.lower if lift > 0 else gap.upper - gap.value
    if margin < abs(lift):
        return 0.0
    return found.sums.count * ((margin + ndtri(POWER) * lifts.sampling_error(found)) / lift) ** 2


def _by_scaling(evaluation: Evaluation, lift: float, alpha: float) -> float:
    """Find by bisection the shortest log like this one that settles the lift."""
    low, high = MIN_ROUNDS, MAX_ROUNDS
    if not _settles(evaluation, lift, alpha, high):
        return math.inf
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if _settles(evaluation, lift, alpha, middle) else (middle, high)
    return high


def rounded(rounds: float) -> int | None:
    """Round a length to two digits. One that no log could reach is None."""
    return None if rounds > MAX_ROUNDS else int(float(f"{max(rounds, MIN_ROUNDS):.2g}"))
