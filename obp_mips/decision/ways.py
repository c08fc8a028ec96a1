"""The ways to settle a lift, each with its length and with the reward that it gives up."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..estimation.conclude import Evaluation
from ..estimation.engine import Surveyed
from ..estimation.overlap import Overlap
from ..policies.support import MAX_UNSUPPORTED_MASS
from . import lifts
from .plans import per_variance, rounded, variance_at
from .results import Plan, Way

RATES = (0.05, 0.2, 1.0)  # Of requests. The lowest is taken that does not outlast today's log.
MAX_DAYS, MAX_LOGS = (
    365,
    100,
)  # Beyond these, or this many times a log with no times, is out of reach.


def ways(
    name: str, log: Surveyed, evaluation: Evaluation, overlap: Overlap, plan: Plan, alpha: float
) -> tuple[Way, ...]:
    """Each loss is the most that it can be: as if random items earned nothing, and so on."""
    if plan.rounds_ab_test is None or evaluation.having("logging_mismatch"):
        return ()
    today, pace = (sums := evaluation.headline.sums).count, plan.rounds_per_day
    most = MAX_DAYS * pace if pace else MAX_LOGS * today

    def way(kind: str, how: str, rounds: float | None, loss: float) -> Way:
        if rounds is None or not rounds <= most:
            return Way(kind, how, None, None, None)
        rounds = rounded(rounds) or 0
        return Way(
            kind, how, rounds, plan.days(rounds), min(loss, np.ptp(sums.reward_range)) * rounds
        )

    lift = lifts.lift(evaluation.headline, alpha, evaluation.diagnostics.unsupported_mass)
    more = plan.rounds_needed and max(plan.rounds_needed - today, today / 10)
    found = [way("wait", "log as today", more, 0.0)]
    for each in (
        _exploring(name, log, evaluation, overlap, plan, alpha),
        _swapping(name, log, evaluation, overlap, plan, alpha),
    ):
        # One that is no quicker than waiting is no way at all.
        if options := [one for one in each if one[2] < (more or np.inf) and not log.setup.arms]:
            found.append(way(*next((one for one in options if one[2] <= today), options[-1])))
    return (
        *found,
        way(
            "ab_test",
            "run a 50/50 A/B test",
            plan.rounds_ab_test,
            max(abs(plan.lift), -lift.lower) / 2,
        ),
    )


def _exploring(
    name: str, log: Surveyed, evaluation: Evaluation, overlap: Overlap, plan: Plan, alpha: float
) -> Iterator[tuple[str, str, float, float]]:
    sums, slots, lists = evaluation.headline.sums, log.setup.slots, log.lists
    if overlap.draws is None or (lists is not None and slots is None):
        return
    if slots and slots.source == "assumed" and overlap.unreached <= MAX_UNSUPPORTED_MASS:
        return  # It is the slots that are unknown, and not the items.
    where, share = "each round", 1.0
    if slots is not None:
        slot, share = list(slots.shares.items())[len(slots.shares) // 2]
        where = f"slot {slot}"
    n_items, logged = log.setup.targets[name].n_on_offer, sums.covariance("reward", "reward")
    for rate in RATES if slots else RATES[:-1]:
        variance = overlap.explored(rate * share, n_items).variance(
            0, variance_at(sums, plan.lift), logged
        )
        how = (
            f"give {where} to a random item in {rate:.0%} of requests"
            if slots
            else f"show a random item in {rate:.0%} of rounds"
        )
        loss = rate * share * (sums.mean("reward") - min(0.0, sums.reward_range[0]))
        yield (
            "explore",
            how,
            per_variance(plan.lift, alpha) * variance * sums.design_effect("reward"),
            loss,
        )


def _swapping(
    name: str, log: Surveyed, evaluation: Evaluation, overlap: Overlap, plan: Plan, alpha: float
) -> Iterator[tuple[str, str, float, float]]:
    """A swap shows the ratio of two slots' weights, and nothing of other items."""
    lists, slots, sums = log.lists, log.setup.slots, evaluation.headline.sums
    if (
        lists is None
        or slots is None
        or slots.source == "given"
        or overlap.unreached > MAX_UNSUPPORTED_MASS
    ):
        return
    sample, n_slots = log.survey.sample, len(slots.examination)
    rates = lists.rates.reindex(slots.examination.index).to_numpy()
    if not (clicks := rates[1:] + rates[:-1]).all():
        return
    means = np.array(
        [np.abs(sample.reward[sample.slot == k]).mean() for k in slots.examination.index]
    )
    # Each ratio moves the weights of all the slots below it.
    slopes, noise = (
        slots.slopes[name][::-1].cumsum()[::-1][1:],
        lifts.sampling_error(evaluation.headline) ** 2 * sums.count,
    )
    for rate in (*RATES[:-1], 0.5):
        variance = (
            noise + n_slots * (n_slots - 1) / (rate * (1 - rate)) * (slopes**2 / clicks).sum()
        )
        loss = rate * np.square(np.diff(np.sqrt(means))).mean() / n_slots
        yield (
            "swap",
            f"swap two neighbouring slots in {rate:.0%} of requests",
            per_variance(plan.lift, alpha) * variance,
            loss,
        )
