"""What a ranked candidate would earn with more or less exploration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..engine.fitting import SummarizedLog
from ..engine.lists import for_lists
from ..engine.protocol import Fitted
from ..intervals.interval import Interval
from ..policies import Policy

EPSILONS = (0.0, 0.05, 0.1, 0.15, 0.2)


@dataclass(frozen=True)
class Exploration:
    """A value is linear in epsilon, so the candidate's and that of `uniform` give all others."""

    epsilon: float
    uniform: Interval
    bounds: tuple[float, float]  # Of the rewards.

    def curve(self, as_stated: Interval) -> tuple[tuple[float, Interval], ...]:
        return tuple((epsilon, self._at(epsilon, as_stated)) for epsilon in EPSILONS)

    def _at(self, epsilon: float, as_stated: Interval) -> Interval:
        """Margins add in full, which holds however the two errors are related."""
        kept = (1 - epsilon) / (1 - self.epsilon)
        first = as_stated.times(kept)
        second = self.uniform.times(1 - kept) if kept != 1 else Interval(0, 0, 0, 0)
        low, high = sorted([second.lower, second.upper])
        std_error = first.std_error + abs(second.std_error)
        numbers = [first.value + second.value, first.lower + low, first.upper + high]
        value, lower, upper = np.clip(numbers, *self.bounds).tolist()
        return Interval(value, lower, upper, std_error)


def value_on_sample(log: SummarizedLog, policy: Policy, weighted: Fitted, alpha: float) -> Interval:
    """Estimate one more policy's value on the sample, by weights alone.

    The choices that the weights cannot reach may earn any reward in the log's range.
    """
    setup = replace(log.setup, targets={"": policy}, model=None)
    setup = setup.fitted(log.summary, log.setup.slots)
    sample = log.summary.sample
    batch = setup.batches(sample.take(sample.sample(setup.most_rounds)))[""]
    sums = weighted.terms(batch).sums()
    conclusion = weighted.conclude(sums, alpha)
    if log.lists:
        conclusion = for_lists(conclusion, log.lists, "", alpha, None)
    value = conclusion.interval
    unreached = batch.unsupported_mass(weighted.dims)
    if setup.logging is None:  # Propensities cannot say what else a round could have shown.
        unreached = max(unreached, 1 - sums.mean("weight") - 2 * sums.std_error({"weight": 1}))
    for reward in sums.reward_range:
        value = value.allowing_for(unreached * (reward - value.value))
    return value
