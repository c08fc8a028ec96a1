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
    """Sums over a log's propensities. Those of its parts add up."""

    inverse_sums: np.ndarray  # The sum of 1 / pscore, by action.
    inverse: Moments  # The moments of 1 / pscore.
    lowest: tuple[float, int]  # With the number of the first round that has it.
    highest: float
    square_sums: np.ndarray  # The variances of the `inverse_sums`, if rounds are independent.

    @classmethod
    def of(cls, log: Log, pscore: np.ndarray) -> Propensities:
        inverse = 1.0 / pscore
        terms = inverse if log.count is None else inverse * log.count
        squares = terms * (terms if log.is_thinned else inverse)
        return cls(
            inverse_sums=np.bincount(log.action, terms, log.n_actions),
            inverse=Moments.of(inverse[None].astype(np.float64, copy=False), log.group, log.count),
            lowest=(float(pscore.min()), int(log.number[pscore.argmin()])),
            highest=pscore.max(),
            square_sums=np.bincount(log.action, squares, log.n_actions),
        )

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
        """Sample at most `most` of a log's rewarded rounds.

        It keeps none if each row stands for very many rounds. Such a log has only one model, which
        must not have seen them.
        """
        rows = np.flatnonzero(log.reward != 0)
        n_rounds = len(rows) if log.count is None else log.count[rows].sum()
        rows = rows[sampling.sample(sampling.as_integers(log.number)[rows], most)]
        return cls(log.take(rows[:0] if log.has_many else rows), n_rounds, most)

    def __add__(self, other: Rewarded) -> Rewarded:
        most = min(self.most, other.most)
        return Rewarded(self.kept + other.kept, self.n_rounds + other.n_rounds, most)._cut()

    def _cut(self) -> Rewarded:
        return replace(self, kept=_sampled(self.kept, self.most))


@dataclass(frozen=True)
class Favoured:
    """A sample of the rounds that show a target's best items, drawn without a look at the rewards.

    A round's key is a uniform draw divided by its interest. The lowest are kept, so samples add up.
    """

    kept: Log
    keys: np.ndarray

    @classmethod
    def of(cls, log: Log, interests: Iterable[tuple[np.ndarray, np.ndarray]]) -> Favoured:
        """Draw the sample. `interests` has, for each target, some rows and their weights."""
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
        ceiling = np.partition(keys, most)[most] if len(keys) > most else np.inf
        is_kept = keys < ceiling
        return cls(log.take(rows[is_kept]), keys[is_kept])


@dataclass(frozen=True)
class CaseControlSample:
    """Rounds to fit on. Each stands for `counts` of the log's, which is None if all are here.

    `usual` is `(2, rounds)`: the typical count of such a round if it has a reward, and if not.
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
    largest: Sequence[tuple[float, int]]  # Each reward's value furthest from 0, and its round.
    first_time: int
    rewards: Sequence[Rewarded]  # For each reward.
    #: The largest sample weight. A count's variance is up to that many times its mean.
    thinning: float = 1
    reward: int = 0  # The number of the reward that the summary is about.
    favoured: Log | None = None

    @classmethod
    def of(cls, log: Log, bounded: bool = True) -> Summary:
        """Summarize some rounds. Unless `bounded`, the sample keeps all of them."""
        most = rounds.SAMPLE_ROUNDS if bounded else len(log)
        kept = log.uncounted()
        # An unbroken run of rounds competes for the sample with all the rounds before it.
        # Scattered rounds, such as a segment's, may have no rivals but each other.
        n_rivals = kept.number.stop if isinstance(kept.number, range) else len(kept)
        if n_rivals > most:
            kept = kept.take(sampling.reservoir(kept.number, most, n_rivals))
        n_rewards = len(log.all_rewards)
        room = _room(rounds.SAMPLE_ROUNDS, n_rewards)
        return cls(
            reservoir=kept,
            most=most,
            counts=log.action_counts,
            propensities=None if log.pscore is None else Propensities.of(log, log.pscore),
            largest=[_largest(reward, log.number) for reward in log.all_rewards],
            first_time=times.END_OF_TIME if log.time is None else times.extent(log.time)[0],
            rewards=[Rewarded.of(log.with_reward(k), room) for k in range(n_rewards)],
            thinning=log.most_count if log.is_thinned else 1,
        )

    def __add__(self, other: Summary) -> Summary:
        kept = self.reservoir + other.reservoir
        most = min(self.most, other.most)
        propensities = None
        if self.propensities is not None and other.propensities is not None:
            propensities = self.propensities + other.propensities
        largest = zip(self.largest, other.largest, strict=True)
        return Summary(
            reservoir=_sampled(kept, most) if len(kept) > 2 * most else kept,
            most=most,
            counts=self.counts + other.counts,
            propensities=propensities,
            largest=[max(pair, key=_size) for pair in largest],
            first_time=min(self.first_time, other.first_time),
            rewards=[a + b for a, b in zip(self.rewards, other.rewards, strict=True)],
            thinning=self.thinning,
        )

    def at_most(self, most: int) -> Summary:
        """Return the summary with at most `most` rounds in its sample."""
        if most >= self.most:
            return self
        kept = self.reservoir
        room = _room(most, len(self.rewards))
        rewards = [replace(rewarded, most=room)._cut() for rewarded in self.rewards]
        return replace(self, reservoir=kept.take(kept.sample(most)), most=most, rewards=rewards)

    def with_reward(self, number: int) -> Summary:
        return replace(self, reservoir=self.sample.with_reward(number), reward=number)

    @cached_property
    def n_rounds(self) -> int:
        return round(self.counts.sum())

    @property
    def shown_in_a_round(self) -> tuple[float, float]:
        """Bounds on the number of items that a round can show: the mean of 1 / propensity."""
        assert self.propensities is not None
        inverse = self.propensities.inverse
        mean = float(inverse.mean[0])
        noise = 4 * inverse.std_error(np.ones(1))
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
        return _sampled(self.reservoir, self.most)

    def informative(self, reward: int | None = None) -> CaseControlSample:
        """Return the rounds to fit a reward model on.

        Rare rewards hold nearly all that a log knows. So these are the sample's rounds with no
        reward, and as many with one as there is room for: a case-control sample. It may be drawn by
        another `reward` than the summary's. The `favoured` rounds stand for themselves.
        """
        if self.n_rounds <= min(len(self.sample), rounds.SAMPLE_ROUNDS):
            return CaseControlSample(self.sample)
        reward = self.reward if reward is None else reward
        log = self.sample.take(self.sample.bounded_rows).with_reward(reward)
        favoured = log.take(np.arange(0))
        if self.favoured is not None:
            favoured = self.favoured.with_reward(reward)

        rewarded = self.rewards[reward]
        cases = max(log.take(np.flatnonzero(log.reward != 0)), rewarded.kept, key=len)
        controls = log.take(np.flatnonzero(log.reward == 0))
        cases, controls = _without(cases, favoured), _without(controls, favoured)
        n_cases = rewarded.n_rounds - np.count_nonzero(favoured.reward)
        n_controls = self.n_rounds - len(favoured) - n_cases
        case_counts, usual_case = _scaled_counts(cases, n_cases)
        control_counts, usual_control = _scaled_counts(controls, n_controls)

        chosen = replace(cases, count=None, most_count=log.most_count) + controls
        if len(favoured):
            chosen = favoured + chosen
        counts = np.concatenate([np.ones(len(favoured)), case_counts, control_counts])
        usual = np.ones((2, len(chosen)))
        usual[:, len(favoured) :] = [[usual_case], [usual_control]]
        order = np.argsort(chosen.number)
        return CaseControlSample(
            chosen.take(order).with_reward(self.reward), counts[order], usual[:, order]
        )


def _sampled(log: Log, most: int) -> Log:
    return log if len(log) <= most else log.take(log.sample(most))


def _without(log: Log, other: Log) -> Log:
    return log.take(np.flatnonzero(~np.isin(log.number, other.number)))


def _scaled_counts(log: Log, total: float) -> tuple[np.ndarray, float]:
    """Return the counts scaled to sum to `total`, and their self-weighted mean, at least 1."""
    counts = log.counts * (total / (log.counts.sum() or 1))
    return counts, max(1, counts @ counts / (counts.sum() or 1))


def _room(most: int, n_rewards: int) -> int:
    """Return how many rewarded rounds to keep for each reward."""
    return most // max(2, n_rewards)


def _largest(reward: np.ndarray, number: range | np.ndarray) -> tuple[float, int]:
    extremes = [(float(reward[i]), int(number[i])) for i in (reward.argmin(), reward.argmax())]
    return max(extremes, key=_size)


def _size(extreme: tuple[float, int]) -> tuple[float, int]:
    """Order rewards by their magnitude. The earlier round wins a tie."""
    reward, number = extreme
    return abs(reward), -number
