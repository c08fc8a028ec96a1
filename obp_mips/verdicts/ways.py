"""The ways to settle a lift, each with its length and with the reward that it gives up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine import lifts
from ..engine.conclude import Evaluation
from ..engine.fitting import SummarizedLog
from ..engine.overlap import Overlap
from ..policies.support import MAX_UNSUPPORTED_MASS
from .plans import per_variance, rounded, variance_at
from .results import Plan, Way

RATES = (0.05, 0.2)  # Of requests. The lowest is taken that does not outlast today's log.
MAX_DAYS = 365
MAX_LOGS = 100  # With no times, what is more than this many times the log is out of reach.


class _Option(NamedTuple):
    kind: str
    how: str
    rounds: float
    loss: float  # Per round, at most.


@dataclass(frozen=True)
class Ways:
    """Works out the ways to settle one candidate's lift."""

    name: str
    log: SummarizedLog
    evaluation: Evaluation
    overlap: Overlap
    plan: Plan
    alpha: float

    def compared(self) -> tuple[Way, ...]:
        plan, headline = self.plan, self.evaluation.headline
        is_misstated = any(alert.code == "logging_mismatch" for alert in self.evaluation.grave)
        if plan.rounds_ab_test is None or is_misstated:
            return ()
        today = headline.sums.count
        more = max(plan.rounds_needed - today, today / 10) if plan.rounds_needed else np.inf
        options = [_Option("wait", "log as today", more, 0.0)]
        changes = [] if self.log.setup.arms else [self._exploring(), self._swapping()]
        for rates in changes:
            if quicker := [one for one in rates if one.rounds < more]:
                options.append(next((one for one in quicker if one.rounds <= today), quicker[-1]))
        lift = lifts.lift(headline, self.alpha, self.evaluation.diagnostics.unsupported_mass)
        worst = min(max(abs(plan.lift), -lift.lower), np.ptp(headline.sums.reward_range))
        options.append(_Option("ab_test", "run a 50/50 A/B test", plan.rounds_ab_test, worst / 2))
        most = MAX_DAYS * plan.rounds_per_day if plan.rounds_per_day else MAX_LOGS * today
        return tuple(self._way(one, one.rounds <= most) for one in options)

    def _way(self, option: _Option, is_in_reach: bool) -> Way:
        rounds = rounded(option.rounds) if is_in_reach else None
        lost = None if rounds is None else float(option.loss * rounds)
        return Way(option.kind, option.how, rounds, self.plan.days(rounds), lost)

    @property
    def _is_supported(self) -> bool:
        return self.overlap.unreached <= MAX_UNSUPPORTED_MASS

    def _exploring(self) -> Iterator[_Option]:
        """Yield an option for each rate of exploration. At worst, a random item earns nothing."""
        sums, slots, lift = self.evaluation.headline.sums, self.log.setup.slots, self.plan.lift
        if self.overlap.draws is None or (self.log.lists is not None and slots is None):
            return
        if slots and slots.source == "assumed" and self._is_supported:
            return  # It is the slots that are unknown, and not the items.
        how, share = "show a random item in {:.0%} of rounds", 1.0
        if slots is not None:
            slot, share = list(slots.shares.items())[len(slots.shares) // 2]
            how = f"give slot {slot} to a random item in {{:.0%}} of requests"
        n_items = self.log.setup.targets[self.name].n_eligible
        variances = variance_at(sums, lift), sums.covariance("reward", "reward")
        scale = per_variance(lift, self.alpha) * sums.design_effect("reward")
        earned = sums.mean("reward") - min(0.0, sums.reward_range[0])
        for rate in (*RATES, 1.0) if slots else RATES:
            variance = self.overlap.explored(rate * share, n_items).variance(0, *variances)
            yield _Option("explore", how.format(rate), scale * variance, rate * share * earned)

    def _swapping(self) -> Iterator[_Option]:
        """A swap shows the ratio of two slots' weights, which moves those of all slots below.

        If the two earn c and d, it loses at most (sqrt c - sqrt d)^2, whatever that ratio is.
        """
        lists, slots, sample = self.log.lists, self.log.setup.slots, self.log.summary.sample
        if lists is None or slots is None or slots.source == "given" or not self._is_supported:
            return
        numbers, headline = slots.examination.index, self.evaluation.headline
        rates = lists.rates.reindex(numbers).to_numpy()
        if not (clicks := rates[1:] + rates[:-1]).all():
            return
        slopes = slots.slopes[self.name][::-1].cumsum()[::-1][1:]
        of_ratios = len(numbers) * (len(numbers) - 1) * (slopes**2 / clicks).sum()
        noise = lifts.sampling_error(headline) ** 2 * headline.sums.count
        earned = [np.abs(sample.reward[sample.slot == slot]).mean() for slot in numbers]
        loss = np.square(np.diff(np.sqrt(earned))).mean() / len(numbers)
        for rate in (*RATES, 0.5):
            variance = noise + of_ratios / (rate * (1 - rate))
            rounds = per_variance(self.plan.lift, self.alpha) * variance
            how = f"swap two neighbouring slots in {rate:.0%} of requests"
            yield _Option("swap", how, rounds, rate * loss)
