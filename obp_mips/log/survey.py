"""What models are fitted on: a bounded random sample of a log, and a few sums over all of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics import sampling
from ..numerics.moments import Moments
from . import rounds, times
from .rounds import Log

NARROW = 0.9  # The share of the items below which a round's choice counts as limited.


@dataclass(frozen=True)
class Propensities:
    inverse_sums: np.ndarray  # Of 1 / pscore, by action.
    inverse: Moments  # Of 1 / pscore.
    lowest: tuple[float, int]  # With the number of the first round that has it.
    highest: float

    def __add__(self, other: Propensities) -> Propensities:
        return Propensities(
            self.inverse_sums + other.inverse_sums,
            self.inverse + other.inverse,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )


@dataclass(frozen=True)
class Survey:
    """Surveys of a log's parts add up to that of the whole, in any order."""

    contenders: Log  # The rounds that may yet be in the sample.
    most: int
    counts: np.ndarray  # By action.
    propensities: Propensities | None
    largest: Sequence[tuple[float, int]]  # Of each reward, in size, with its round's number.
    first_time: int

    @classmethod
    def of(cls, log: Log, bounded: bool = True) -> Survey:
        """Unless `bounded`, the sample is all of `log`."""
        most, propensities = rounds.SAMPLE_ROUNDS if bounded else len(log), None
        if (pscore := log.pscore) is not None:
            inverse = 1.0 / pscore
            sums = np.bincount(
                log.action, inverse if log.count is None else inverse * log.count, log.n_actions
            )
            moments = Moments.of(inverse[None].astype(np.float64, copy=False), log.group, log.count)
            lowest = float(pscore.min()), int(log.number[pscore.argmin()])
            propensities = Propensities(sums, moments, lowest, pscore.max())
        # The rounds before an unbroken run compete with it. Those of a segment may be few.
        kept = log.uncounted()
        if (so_far := kept.number.stop if isinstance(kept.number, range) else len(kept)) > most:
            kept = kept.take(sampling.contenders(kept.number, most, so_far))
        largest = [_largest(reward, log.number) for reward in log.all_rewards]
        first = times.END_OF_TIME if log.time is None else times.extent(log.time)[0]
        return cls(kept, most, log.action_counts, propensities, largest, first)

    def __add__(self, other: Survey) -> Survey:
        kept, most = self.contenders + other.contenders, min(self.most, other.most)
        return Survey(
            kept.take(kept.sample(most)) if len(kept) > 2 * most else kept,
            most,
            self.counts + other.counts,
            self.propensities and other.propensities and self.propensities + other.propensities,
            [max(pair, key=_size) for pair in zip(self.largest, other.largest, strict=True)],
            min(self.first_time, other.first_time),
        )

    def at_most(self, most: int) -> Survey:
        """With a smaller sample, which is a part of this one."""
        if most >= self.most:
            return self
        return replace(
            self, contenders=self.contenders.take(self.contenders.sample(most)), most=most
        )

    def rewarded(self, number: int) -> Survey:
        """With that reward as the first."""
        sample = self.sample.rewarded(number)
        return replace(self, contenders=sample, largest=self.largest[number:])

    @cached_property
    def n_rounds(self) -> int:
        return int(self.counts.sum())

    @property
    def shown_in_a_round(self) -> tuple[float, float]:
        """How many items a round can show, at least and at most: the mean of 1 / propensity."""
        assert self.propensities is not None
        inverse = self.propensities.inverse
        mean, noise = float(inverse.mean[0]), 4 * inverse.std_error(np.ones(1))
        return mean - noise, mean + noise

    @cached_property
    def is_narrow(self) -> bool:
        """Whether the propensities show that a round cannot show every item that was logged."""
        n_logged = np.count_nonzero(self.counts)
        return self.propensities is not None and self.shown_in_a_round[1] < NARROW * n_logged

    @cached_property
    def n_days(self) -> float | None:
        return None if self.sample.time is None else times.days_of(self.sample.time)

    @cached_property
    def sample(self) -> Log:
        kept = self.contenders
        return kept if len(kept) <= self.most else kept.take(kept.sample(self.most))


def _largest(reward: np.ndarray, number: range | np.ndarray) -> tuple[float, int]:
    return max(
        ((float(reward[i]), int(number[i])) for i in (reward.argmin(), reward.argmax())), key=_size
    )


def _size(found: tuple[float, int]) -> tuple[float, int]:
    return abs(found[0]), -found[1]
