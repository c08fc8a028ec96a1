"""What models are fitted on: bounded random samples of a log, and a few sums over all of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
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
    square_sums: (
        np.ndarray
    )  # The variance of each of the `inverse_sums`, if rounds are independent.

    def __add__(self, other: Propensities) -> Propensities:
        return Propensities(
            self.inverse_sums + other.inverse_sums,
            self.inverse + other.inverse,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.square_sums + other.square_sums,
        )


@dataclass(frozen=True)
class Rewarded:
    """A sample of the rounds whose reward is not 0, and how many there are. Samples add up."""

    kept: Log
    n_rounds: float
    most: int

    @classmethod
    def of(cls, log: Log, most: int) -> Rewarded:
        """Rows of very many rounds have only one model, which must not have seen them."""
        rows = np.flatnonzero(log.reward != 0)
        n_rounds = len(rows) if log.count is None else log.count[rows].sum()
        rows = rows[sampling.sample(sampling.as_integers(log.number)[rows], most)]
        return cls(log.take(rows[:0] if log.has_many else rows), n_rounds, most)

    def __add__(self, other: Rewarded) -> Rewarded:
        most = min(self.most, other.most)
        return Rewarded(self.kept + other.kept, self.n_rounds + other.n_rounds, most)._cut()

    def _cut(self) -> Rewarded:
        kept = self.kept
        return (
            self
            if len(kept) <= self.most
            else replace(self, kept=kept.take(kept.sample(self.most)))
        )


@dataclass(frozen=True)
class Favoured:
    """A sample of the rounds that show a target's best items, drawn without a look at the rewards.

    Each has a random key over its interest, and the lowest keys are kept. Samples add up.
    """

    kept: Log
    keys: np.ndarray

    @classmethod
    def of(cls, log: Log, interests: Iterable[tuple[np.ndarray, np.ndarray]]) -> Favoured:
        """Each target gives some rows, and their interest to it."""
        total = np.zeros(len(log))
        for rows, interest in interests:
            total[rows] += interest
        rows = np.flatnonzero(total)
        drawn = sampling.uniforms(sampling.as_integers(log.number)[rows], 0, "favoured")
        return cls._lowest(log, rows, drawn / total[rows])

    def __add__(self, other: Favoured) -> Favoured:
        keys = np.append(self.keys, other.keys)
        return self._lowest(self.kept + other.kept, np.arange(len(keys)), keys)

    @classmethod
    def _lowest(cls, log: Log, rows: np.ndarray, keys: np.ndarray) -> Favoured:
        most = rounds.SAMPLE_ROUNDS // 2
        is_kept = keys < (np.partition(keys, most)[most] if len(keys) > most else np.inf)
        return cls(log.take(rows[is_kept]), keys[is_kept])


@dataclass(frozen=True)
class Informative:
    """Rounds, each of which stands for `counts` of the log's, unless they are all.

    `usual` has two rows: what a round would about stand for with a reward, and without one.
    """

    log: Log
    counts: np.ndarray | None = None
    usual: np.ndarray | None = None


@dataclass(frozen=True)
class Summary:
    """A uniform sample of a log, and a few sums over all of its rounds.

    The summaries of a log's parts add up to that of the whole, in any order.
    """

    reservoir: Log  # The rounds that may yet be in the sample.
    most: int
    counts: np.ndarray  # By action.
    propensities: Propensities | None
    largest: Sequence[tuple[float, int]]  # Of each reward, in size, with its round's number.
    first_time: int
    rewards: Sequence[Rewarded]  # For each reward.
    thinning: float = (
        1  # The largest sample weight. A count's variance is up to that many times its mean.
    )
    reward: int = 0  # The one that it is about.
    favoured: Log | None = None

    @classmethod
    def of(cls, log: Log, bounded: bool = True) -> Summary:
        """Summarize some rounds. Unless `bounded`, the sample keeps all of them."""
        most, propensities = rounds.SAMPLE_ROUNDS if bounded else len(log), None
        if (pscore := log.pscore) is not None:
            inverse = 1.0 / pscore
            terms = inverse if log.count is None else inverse * log.count
            sums = np.bincount(log.action, terms, log.n_actions)
            squares = terms * (terms if log.is_thinned else inverse)
            moments = Moments.of(inverse[None].astype(np.float64, copy=False), log.group, log.count)
            lowest = float(pscore.min()), int(log.number[pscore.argmin()])
            squares = np.bincount(log.action, squares, log.n_actions)
            propensities = Propensities(sums, moments, lowest, pscore.max(), squares)
        # The rounds before an unbroken run compete with it. Those of a segment may be few.
        kept = log.uncounted()
        if (so_far := kept.number.stop if isinstance(kept.number, range) else len(kept)) > most:
            kept = kept.take(sampling.reservoir(kept.number, most, so_far))
        largest = [_largest(reward, log.number) for reward in log.all_rewards]
        first = times.END_OF_TIME if log.time is None else times.extent(log.time)[0]
        each = range(len(largest))
        rewards = [
            Rewarded.of(log.rewarded(k), _room(rounds.SAMPLE_ROUNDS, len(each))) for k in each
        ]
        return cls(
            kept,
            most,
            log.action_counts,
            propensities,
            largest,
            first,
            rewards,
            log.most_count if log.is_thinned else 1,
        )

    def __add__(self, other: Summary) -> Summary:
        kept, most = self.reservoir + other.reservoir, min(self.most, other.most)
        return Summary(
            kept.take(kept.sample(most)) if len(kept) > 2 * most else kept,
            most,
            self.counts + other.counts,
            self.propensities and other.propensities and self.propensities + other.propensities,
            [max(pair, key=_size) for pair in zip(self.largest, other.largest, strict=True)],
            min(self.first_time, other.first_time),
            [a + b for a, b in zip(self.rewards, other.rewards, strict=True)],
            self.thinning,
        )

    def at_most(self, most: int) -> Summary:
        """Return the summary with at most `most` rounds in its sample."""
        if most >= self.most:
            return self
        kept, room = self.reservoir, _room(most, len(self.rewards))
        rewards = [replace(rewarded, most=room)._cut() for rewarded in self.rewards]
        return replace(self, reservoir=kept.take(kept.sample(most)), most=most, rewards=rewards)

    def rewarded(self, number: int) -> Summary:
        return replace(self, reservoir=self.sample.rewarded(number), reward=number)

    @cached_property
    def n_rounds(self) -> int:
        return round(self.counts.sum())

    @property
    def shown_in_a_round(self) -> tuple[float, float]:
        """Bounds on the number of items that a round can show: the mean of 1 / propensity."""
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
        kept = self.reservoir
        return kept if len(kept) <= self.most else kept.take(kept.sample(self.most))

    def informative(self, reward: int | None = None) -> Informative:
        """The rounds to fit a reward model on.

        Rare rewards hold nearly all that a log knows. So these are the sample's rounds with no
        reward, and as many with one as there is room for: a case-control sample. It may be drawn by
        another `reward` than the summary's. The `favoured` rounds stand for themselves.
        """
        if self.n_rounds <= min(len(self.sample), rounds.SAMPLE_ROUNDS):
            return Informative(self.sample)
        reward = self.reward if reward is None else reward
        log, rewarded = self.sample.take(self.sample.bounded_rows), self.rewards[reward]
        log = log.rewarded(reward)
        favoured = (
            log.take(np.arange(0)) if self.favoured is None else self.favoured.rewarded(reward)
        )
        sides = [log.take(np.flatnonzero((log.reward != 0) == side)) for side in (True, False)]
        sides[0] = max(sides[0], rewarded.kept, key=len)
        sides = [
            side.take(np.flatnonzero(~np.isin(side.number, favoured.number))) for side in sides
        ]
        n_rewarded = rewarded.n_rounds - np.count_nonzero(favoured.reward)
        sizes = n_rewarded, self.n_rounds - len(favoured) - n_rewarded
        counts = [s.counts * (n / (s.counts.sum() or 1)) for s, n in zip(sides, sizes, strict=True)]
        usual = np.ones((2, len(favoured) + sum(map(len, sides))))
        usual[:, len(favoured) :] = [[max(1, c @ c / (c.sum() or 1))] for c in counts]
        both = replace(sides[0], count=None, most_count=log.most_count) + sides[1]
        both = favoured + both if len(favoured) else both
        order, all_counts = (
            np.argsort(both.number),
            np.concatenate([np.ones(len(favoured)), *counts]),
        )
        return Informative(
            both.take(order).rewarded(self.reward), all_counts[order], usual[:, order]
        )


def _room(most: int, n_rewards: int) -> int:
    return most // max(2, n_rewards)


def _largest(reward: np.ndarray, number: range | np.ndarray) -> tuple[float, int]:
    return max(
        ((float(reward[i]), int(number[i])) for i in (reward.argmin(), reward.argmax())), key=_size
    )


def _size(found: tuple[float, int]) -> tuple[float, int]:
    return abs(found[0]), -found[1]
