"""How often a policy's best items were logged, beside how often they should have been.

Given the round's keys, its item is a draw from the logging policy. So for a set of items S(x) that
was fixed beforehand, and any weight h, the sum of h 1[a in S(x)] has a known mean and variance. The
rewards play no part in that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..log import Summary
from ..numerics.moments import N_GROUPS, Moments
from ..numerics.threads import slices
from ..policies import PolicyRows
from ..policies.picks import DEPTH
from ..policies.ranking import Ranking

DEPTHS = (3, 10, DEPTH)  # The sizes of S.
CLEARING_Z = 2.0
ROUNDS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Hits:
    """The rounds whose item is among a policy's best, over a whole log. These add up."""

    by_item: sparse.csr_matrix  # One row of counts.
    n_rewarded: int
    inverse: np.ndarray  # The sum of 1 / propensity, and of its square.

    def __add__(self, other: Hits) -> Hits:
        rewarded = self.n_rewarded + other.n_rewarded
        return Hits(self.by_item + other.by_item, rewarded, self.inverse + other.inverse)

    @property
    def count(self) -> int:
        return int(self.by_item.sum())


@dataclass(frozen=True)
class Gap:
    """A sum beside its mean and variance if S was fixed beforehand. One round adds about `step`."""

    seen: float
    expected: float
    variance: float
    step: float = 1.0
    chance: float = 0.0  # The share of a filter's work that would show in this sum.
    is_exact: bool = True  # Otherwise `expected` is only an upper bound.
    by_items: float = 1.0  # How many times as often as stated the log holds S's items, for anyone.
    design_effect: float = 1.0  # The factor on the variance for draws that repeat.

    def times(self, factor: float) -> Gap:
        """If the propensities of S are off by this factor."""
        return replace(self, expected=factor * self.expected, variance=factor * self.variance)

    @property
    def z(self) -> float:
        """By Bennett's inequality, so that it holds for a few rounds too."""
        gap, variance = self.seen - self.expected, max(self.variance, 1e-9 * self.expected, 1e-12)
        u = abs(gap) * self.step / variance
        size = math.sqrt(2 * variance * max(0, (1 + u) * math.log1p(u) - u)) / self.step
        return math.copysign(size, gap)

    def rules_out(self, share: float) -> bool:
        """That a filter took this share of the rounds away."""
        shortfall = self.expected - self.seen + CLEARING_Z * math.sqrt(self.variance)
        return self.chance > 0 and shortfall < share * self.chance * self.expected


class Chances:
    """What each round of a log's sample is expected to add to the sums, at each depth.

    `factors` has how many times as often as stated the log holds each item.
    """

    def __init__(
        self, ranking: Ranking, logging: PolicyRows | None, summary: Summary, factors: np.ndarray
    ) -> None:
        log, self._n_rounds, self._is_known = summary.sample, summary.n_rounds, logging is not None
        pair = pd.Index(ranking.key.astype(np.int64) * log.n_actions + log.action)
        self._is_single = ~pair.duplicated(keep=False)
        self._ranks = ranking.ranks(log.action[:, None])[:, 0]
        self._pscore = np.asarray(log.pscore) if logging is None else logging.logged
        # A user may get the same draw again and again, whether or not `cluster` says so.
        self._groups = [log.group, (ranking.key % N_GROUPS).astype(np.uint16)]
        # By depth: the items that can be shown, their probability, and the sum of its inverses.
        # With propensities alone, any item may be shown, and a logged one has at least the lowest.
        least = (summary.counts > 0) * self._pscore.min() * (not summary.is_narrow)
        # Then the first two again, with each item's `factors`.
        self._sums = {depth: np.zeros((5, len(log))) for depth in DEPTHS}
        for rows in slices(len(log), ROUNDS_AT_ONCE):
            items, is_there = ranking.take(rows).best(DEPTHS[-1])
            if logging is None:
                parts = is_there, is_there * least[items], 0 * is_there
            else:
                probs = is_there * logging.take(rows).probabilities(items)
                parts = (
                    probs > 0,
                    probs,
                    np.divide(1, probs, np.zeros(probs.shape), where=probs > 0),
                )
            scaled = [part * factors[items] for part in parts[:2]]
            for depth, sums in self._sums.items():
                sums[:, rows] = [part[:, :depth].sum(axis=1) for part in (*parts, *scaled)]

    @cached_property
    def has_chance(self) -> bool:
        if not self._is_known:
            return self._pscore.min() < 1
        return any((mass * (1 - mass)).max() > 1e-9 for _, mass, *_ in self._sums.values())

    def gaps(self, depth: int, hits: Hits) -> list[Gap]:
        """With h = 1 if the logging policy is known, and with h = 1 / propensity."""
        is_hit = (self._ranks >= 0) & (self._ranks < depth)
        weighted = self._weighted(depth, hits, is_hit)
        if self._is_known:
            return [self._counted(depth, hits, is_hit), weighted]
        if not hits.count:  # Items that often could not be shown explain few rounds, but not none.
            return [self._counted(depth, hits, is_hit)]
        return [
            replace(
                weighted,
                chance=(hits.count < weighted.seen) * self._singles(is_hit),
                is_exact=False,
            )
        ]

    def _counted(self, depth: int, hits: Hits, is_hit: np.ndarray) -> Gap:
        mass, n = self._sums[depth][1], self._n_rounds
        spread = max(0.0, (mass * (1 - mass)).mean())
        effect = self._design_effect(is_hit - mass)
        return Gap(
            hits.count,
            n * mass.mean(),
            effect * n * spread + self._unsampled_variance(mass),
            chance=self._singles(is_hit) * spread / (mass.mean() or 1),
            by_items=self._sums[depth][4].sum() / (mass.sum() or 1),
            design_effect=effect,
        )

    def _weighted(self, depth: int, hits: Hits, is_hit: np.ndarray) -> Gap:
        (size, _, inverses, scaled, _), (total, squares), n = (
            self._sums[depth],
            hits.inverse,
            self._n_rounds,
        )
        expected = n * size.mean()
        # The rounds' own spread counts too, so that a few heavy ones cannot decide the test.
        seen = max(0.0, squares - total**2 / n) * min(1, expected / (total or 1))
        variance = max(seen, n * (inverses - size**2).mean())
        step = squares / total if total else variance / (expected or 1) or 1
        effect = self._design_effect(is_hit / self._pscore - size)
        variance = effect * variance + self._unsampled_variance(size)
        by_items = scaled.sum() / (size.sum() or 1)
        return Gap(total, expected, variance, step, by_items=by_items, design_effect=effect)

    def _singles(self, is_hit: np.ndarray) -> float:
        """The share of these rounds whose user got that item only once.

        Of a pair that is shown again and again, a filter keeps only those that are truly worthless.
        """
        share = self._is_single[is_hit].mean() if is_hit.any() else 1.0
        return float(share ** (self._n_rounds / len(is_hit)))

    def _design_effect(self, departures: np.ndarray) -> float:
        """In the whole log, of which the sample holds only a share of each user's rounds."""
        effect = max(Moments.of(departures[None], one).design_effect(0) for one in self._groups)
        return 1 + (effect - 1) * self._n_rounds / len(departures)

    def _unsampled_variance(self, expected: np.ndarray) -> float:
        """What knowing the mean only from the sample adds."""
        return self._n_rounds * (self._n_rounds / len(expected) - 1) * expected.var()
