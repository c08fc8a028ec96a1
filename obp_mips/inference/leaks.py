"""Has a candidate seen the log? A placebo test, which needs no times. docs/time.md has the method.

Given the round's keys, its item is a draw from the logging policy. So for a set of items S(x) that
was fixed beforehand, and any weight h, the sum of h 1[a in S(x)] has a known mean and variance.
With S as a candidate's best items, one that learned from the log has too large a sum, and one that
passes over what the log holds has too small a one. The rewards play no part in that.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import pdtr

from ..alerts import Alert
from ..log import Log, Survey
from ..numerics.moments import N_GROUPS, Moments
from ..numerics.threads import slices
from ..policies import Policy, PolicyRows
from ..policies.ranking import Ranking
from .logging_policy import CONTRADICTED, misstated

DEPTHS = (3, 10, 100)
MIN_Z = 3.2  # A candidate has six sums, so about one clean one in 300 passes this.
# Its items are barren if they have this share of the rewards that they earn in other rounds.
BARREN_SHARE, BARREN_LEVEL = 0.1, 1e-4
CLEARING_Z = 2.0
ROUNDS_AT_ONCE = 2**14

_NO_PROBABILITIES = (
    "the test needs the logging policy or its propensities (--logging, --propensity)"
)
_NO_EXPLORATION = (
    "the logging policy never chose among its items by chance: there is no exploration"
)
_TRAINED = (
    "It then knows the rewards that judge it, and looks better than it is. Give the time at which "
    "its training data ends (--trained-until), or judge it on a later log, or retrain it as of "
    "each week (Retrained)."
)
_FILTERED = (
    "Libraries do that by default, with an option such as filter_already_liked_items or "
    "filter_viewed, and it makes a candidate look worse than it is. Write its lists without that "
    "filter, and pass the filter as it stood before each round (--skip). If it was also trained on "
    "these rounds, give the time at which its training data ends (--trained-until)."
)


@dataclass(frozen=True)
class Leak:
    """`kind` is "trained" or "filtered"; "none" if the test found neither; or "unchecked".

    The test `is_void` if the logging policy fails it too.
    """

    kind: str = "none"
    why: str = ""  # What was seen, or why it was not checked.
    is_void: bool = False
    is_known: bool = False  # From the policy itself, and not from the test.

    def given(self, mismatches: Sequence[Alert]) -> tuple[Leak, Sequence[Alert]]:
        """The test rests on the logging policy. Also returns the warnings that it is misstated."""
        if self.is_known or not (mismatches or self.is_void):
            return self, mismatches
        return Leak("unchecked", CONTRADICTED), mismatches or [misstated(self.why)]

    @property
    def is_found(self) -> bool:
        return self.kind in ("trained", "filtered")

    @property
    def alert(self) -> Alert:
        if self.kind == "trained":
            doubt = "it was trained on this log"
            return Alert(
                "trained_on_log",
                f"This candidate was trained on this log: {self.why}. {_TRAINED}",
                doubt,
            )
        text = f"This candidate's lists were filtered by this log: {self.why}. {_FILTERED}"
        return Alert("filtered_by_log", text, "its lists were filtered by this log")


@dataclass(frozen=True)
class Hits:
    """The rounds whose item is among a policy's best, over a whole log. These add up."""

    by_item: sparse.csr_matrix  # One row of counts.
    n_rewarded: int
    inverse: np.ndarray  # The sum of 1 / propensity, and of its square.

    def __add__(self, other: Hits) -> Hits:
        rewarded = self.n_rewarded + other.n_rewarded
        return Hits(self.by_item + other.by_item, rewarded, self.inverse + other.inverse)


@dataclass(frozen=True)
class Tally:
    """By policy and depth; and each item's rewarded rounds."""

    hits: Mapping[tuple[str, int], Hits]
    rewarded: sparse.csr_matrix

    def __add__(self, other: Tally) -> Tally:
        hits = {key: own + other.hits[key] for key, own in self.hits.items()}
        return Tally(hits, self.rewarded + other.rewarded)


@dataclass(frozen=True)
class Placebo:
    targets: Mapping[str, Policy]
    logging: Policy | None

    def tally(self, log: Log) -> Tally:
        is_rewarded, hits = np.any([reward > 0 for reward in log.all_rewards], axis=0), {}
        for name, policy in self.targets.items():
            if (ranking := policy.favourites(log)) is not None:
                ranks = ranking.ranks(log.action[:, None])[:, 0]
                rows = np.flatnonzero((ranks >= 0) & (ranks < DEPTHS[-1]))
                inverse = self._inverse(log.take(rows))
                for depth in DEPTHS:
                    own, h = rows[ranks[rows] < depth], inverse[ranks[rows] < depth]
                    counts = _by_item(log.action[own], log.n_actions), is_rewarded[own].sum()
                    hits[name, depth] = Hits(*counts, np.array([h.sum(), h @ h]))
        return Tally(hits, _by_item(log.action[is_rewarded], log.n_actions))

    def _inverse(self, log: Log) -> np.ndarray:
        if self.logging is not None and len(log):
            return 1 / self.logging.at(log, "logging").logged
        return np.zeros(len(log)) if log.pscore is None else 1 / log.pscore

    def leaks(self, tally: Tally, survey: Survey) -> dict[str, Leak]:
        leaks = {name: self._leak(name, tally, survey) for name in self.targets}
        suspects = [name for name, leak in leaks.items() if leak.is_found and not leak.is_known]
        if suspects and self.logging is not None:
            itself, sample = Placebo({"": self.logging}, self.logging), survey.sample
            own = itself._leak("", itself.tally(sample), Survey.of(sample))
            leaks |= (
                dict.fromkeys(suspects, replace(own, is_void=True))
                if own.is_found and not own.is_known
                else {}
            )
        return leaks

    def _leak(self, name: str, tally: Tally, survey: Survey) -> Leak:
        log, policy = survey.sample, self.targets[name]
        if policy.was_trained_on(log):
            return Leak(
                "trained",
                "it comes from `learn`, which used some of these very rounds",
                is_known=True,
            )
        if (ranking := policy.favourites(log)) is None:
            return Leak()
        logging = self.logging.at(log, "logging") if self.logging else None
        rates = tally.rewarded.toarray()[0] / np.maximum(survey.counts, 1)
        chances, leaks = _Chances(ranking, logging, log, survey.n_rounds), []
        for depth in DEPTHS:
            hits = tally.hits[name, depth]
            gaps, usual = chances.gaps(depth, hits), float((hits.by_item @ rates)[0])
            leaks.append(
                _judged(gaps, hits, usual, f"its {min(depth, ranking.lists.longest)} best items")
            )
        if found := [leak for leak in leaks if leak.is_found]:
            return min(found, key=lambda leak: leak.kind)
        if logging is None and log.pscore is None:
            return Leak("unchecked", _NO_PROBABILITIES)
        return Leak() if chances.has_chance else Leak("unchecked", _NO_EXPLORATION)


def _by_item(action: np.ndarray, n_actions: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(action)), (0 * action, action)), (1, n_actions))


@dataclass(frozen=True)
class _Gap:
    """A sum beside its mean and variance if the candidate is clean. One round adds about `step`."""

    seen: float
    expected: float
    variance: float
    step: float
    chance: float = 1.0  # The share of a round's term that is chance.
    is_exact: bool = True  # Otherwise `expected` is only an upper bound.

    @property
    def z(self) -> float:
        """By Bennett's inequality, so that it holds for a few rounds too."""
        gap, variance = self.seen - self.expected, max(self.variance, 1e-9 * self.expected, 1e-12)
        u = abs(gap) * self.step / variance
        return (
            math.copysign(math.sqrt(2 * variance * max(0, (1 + u) * math.log1p(u) - u)), gap)
            / self.step
        )

    def rules_out(self, share: float) -> bool:
        """That a filter took this share of the rounds away."""
        shortfall = self.expected - self.seen + CLEARING_Z * math.sqrt(self.variance)
        return self.chance > 0 and shortfall < share * self.chance * self.expected


class _Chances:
    """What each round of a sample is expected to add to the sums, at each depth."""

    def __init__(
        self, ranking: Ranking, logging: PolicyRows | None, log: Log, n_rounds: int
    ) -> None:
        self._log, self._n_rounds, self._is_known = log, n_rounds, logging is not None
        self._ranks = ranking.ranks(log.action[:, None])[:, 0]
        self._pscore = log.pscore if logging is None else logging.logged
        # A user may get the same draw again and again, whether or not `cluster` says so.
        self._groups = [log.group, (ranking.key % N_GROUPS).astype(np.uint16)]
        # By depth: the items that can be shown, their probability, and the sum of its inverses.
        self._sums = {depth: np.zeros((3, len(log))) for depth in DEPTHS}
        for rows in slices(len(log), ROUNDS_AT_ONCE) if self._pscore is not None else ():
            items, is_there = ranking.take(rows).best(DEPTHS[-1])
            probs = is_there * (1.0 if logging is None else logging.take(rows).probabilities(items))
            inverses = np.divide(1, probs, out=np.zeros(probs.shape), where=probs > 0)
            for depth, sums in self._sums.items():
                sums[:, rows] = [
                    part[:, :depth].sum(axis=1) for part in (probs > 0, probs, inverses)
                ]

    @property
    def has_chance(self) -> bool:
        if not self._is_known:
            return self._pscore is not None and self._pscore.min() < 1
        return any((mass * (1 - mass)).max() > 1e-9 for _, mass, _ in self._sums.values())

    def gaps(self, depth: int, hits: Hits) -> list[_Gap]:
        """With h = 1 if the logging policy is known, and with h = 1 / propensity."""
        if self._pscore is None:
            return []
        (size, mass, inverses), n = self._sums[depth], self._n_rounds
        is_hit, (total, squares) = (self._ranks >= 0) & (self._ranks < depth), hits.inverse
        # Rounds heavier than the sample leads one to expect must not decide the test.
        seen = max(0.0, squares - total**2 / n) * min(1, n * size.mean() / (total or 1))
        variance = max(seen, n * (inverses - size**2).mean() * self._is_known)
        step = squares / total if total else variance / (n * size.mean() or 1) or 1
        variance = self._widened(variance, is_hit / self._pscore, size)
        if not self._is_known:
            return [
                _Gap(
                    total, n * size.mean(), variance, step, (hits.by_item.sum() < total) * 1, False
                )
            ]
        chance = max(0.0, (mass * (1 - mass)).mean())
        counted = self._widened(n * chance, is_hit, mass), 1.0, chance / (mass.mean() or 1)
        return [
            _Gap(hits.by_item.sum(), n * mass.mean(), *counted),
            _Gap(total, n * size.mean(), variance, step, 0),
        ]

    def _widened(self, variance: float, seen: np.ndarray, expected: np.ndarray) -> float:
        """For draws that repeat, and for knowing the mean only from the sample."""
        samples, departures = self._n_rounds / len(seen), (seen - expected)[None]
        effect = max(Moments.of(departures, group).design_effect(0) for group in self._groups)
        return (
            variance * (1 + (effect - 1) * samples)
            + self._n_rounds * (samples - 1) * expected.var()
        )


def _judged(gaps: list[_Gap], hits: Hits, usual: float, items: str) -> Leak:
    """`usual` is how many of the `hits` would be rewarded, at each item's rate in the whole log."""
    n_hits, n_rewarded = int(hits.by_item.sum()), hits.n_rewarded
    is_barren = n_rewarded <= BARREN_SHARE * usual and pdtr(n_rewarded, usual) < BARREN_LEVEL
    if is_barren and not any(gap.rules_out(usual / n_hits) for gap in gaps):
        return Leak(
            "filtered",
            f"it passes over what was clicked. {n_hits:,} rounds showed one of {items} for that "
            f"user, and {n_rewarded:,} had a reward, where about {usual:,.0f} were expected",
        )
    for gap in gaps:
        if gap.z > MIN_Z or (gap.z < -MIN_Z and gap.is_exact):
            ratio = gap.seen / (gap.expected or 1)
            seen = f"{items} were shown {ratio:.2f} times as often as expected, far beyond chance"
            return Leak("trained" if gap.z > 0 else "filtered", seen)
    return Leak()
