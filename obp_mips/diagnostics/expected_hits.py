"""How often a policy's best items were logged, beside how often they should have been.

Given the round's keys, its item is a draw from the logging policy. So for a set of items S(x) that
was fixed beforehand, and any weight h, the sum of h 1[a in S(x)] has a known mean and variance. The
rewards play no part in that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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

    observed: float
    expected: float
    variance: float
    step: float = 1.0
    chance: float = 0.0  # The share of a filter's work that would show in this sum.
    is_exact: bool = True  # Otherwise `expected` is only an upper bound.
    by_items: float = 1.0  # How many times as often as stated the log holds S's items, for anyone.
    design_effect: float = 1.0  # The factor on the variance for draws that repeat.

    def times(self, factor: float) -> Gap:
        """Return the gap as it would be if the propensities of S were off by this factor."""
        return replace(self, expected=factor * self.expected, variance=factor * self.variance)

    @property
    def z(self) -> float:
        """The gap's z-score by Bennett's inequality, so that it holds for a few rounds too."""
        gap = self.observed - self.expected
        variance = max(self.variance, 1e-9 * self.expected, 1e-12)
        u = abs(gap) * self.step / variance
        size = math.sqrt(2 * variance * max(0, (1 + u) * math.log1p(u) - u)) / self.step
        return math.copysign(size, gap)

    def rules_out(self, share: float) -> bool:
        """Whether the sum is too high for a filter to have taken this share of the rounds away."""
        shortfall = self.expected - self.observed + CLEARING_Z * math.sqrt(self.variance)
        return self.chance > 0 and shortfall < share * self.chance * self.expected


class _Totals(NamedTuple):
    """Sums over the items of S, for each round of the sample."""

    n_items: np.ndarray  # How many of them can be shown.
    mass: np.ndarray  # Their probabilities.
    inverses: np.ndarray  # The inverses of those.
    scaled_n_items: np.ndarray  # These two are the first two, with each item times its factor.
    scaled_mass: np.ndarray


def _totals_by_depth(
    ranking: Ranking, logging: PolicyRows | None, summary: Summary, factors: np.ndarray
) -> dict[int, _Totals]:
    log = summary.sample
    # With propensities alone, any item may be shown, and a logged one has at least the lowest.
    floor = np.zeros(log.n_actions)
    if logging is None and not summary.is_narrow:
        floor = (summary.counts > 0) * np.asarray(log.pscore).min()
    totals = {depth: np.zeros((len(_Totals._fields), len(log))) for depth in DEPTHS}
    for rows in slices(len(log), ROUNDS_AT_ONCE):
        items, is_there = ranking.take(rows).best(DEPTHS[-1])
        if logging is None:
            can_show = is_there
            probs = is_there * floor[items]
            inverses = np.zeros(probs.shape)
        else:
            probs = is_there * logging.take(rows).probabilities(items)
            can_show = probs > 0
            inverses = np.divide(1, probs, np.zeros(probs.shape), where=can_show)
        terms = (can_show, probs, inverses, can_show * factors[items], probs * factors[items])
        for depth, sums in totals.items():
            sums[:, rows] = [term[:, :depth].sum(axis=1) for term in terms]
    return {depth: _Totals(*sums) for depth, sums in totals.items()}


class Chances:
    """What each round of a log's sample is expected to add to the sums, at each depth.

    `factors` has how many times as often as stated the log holds each item.
    """

    def __init__(
        self, ranking: Ranking, logging: PolicyRows | None, summary: Summary, factors: np.ndarray
    ) -> None:
        log = summary.sample
        self._n_rounds = summary.n_rounds
        self._is_known = logging is not None
        pair = pd.Index(ranking.key.astype(np.int64) * log.n_actions + log.action)
        self._is_single = ~pair.duplicated(keep=False)
        self._ranks = ranking.ranks(log.action[:, None])[:, 0]
        self._pscore = np.asarray(log.pscore) if logging is None else logging.logged
        # A user may get the same draw again and again, whether or not `cluster` says so.
        self._groups = [log.group, (ranking.key % N_GROUPS).astype(np.uint16)]
        self._totals = _totals_by_depth(ranking, logging, summary, factors)

    @cached_property
    def has_chance(self) -> bool:
        """Whether chance had a part in any hit, without which there is nothing to test."""
        if not self._is_known:
            return self._pscore.min() < 1
        masses = (totals.mass for totals in self._totals.values())
        return any((mass * (1 - mass)).max() > 1e-9 for mass in masses)

    def gaps(self, depth: int, hits: Hits) -> list[Gap]:
        """Return the gap with h = 1 if the logging policy is known, and with h = 1 / propensity."""
        is_hit = (self._ranks >= 0) & (self._ranks < depth)
        totals = self._totals[depth]
        weighted = self._weighted(totals, hits, is_hit)
        if self._is_known:
            return [self._counted(totals, hits, is_hit), weighted]
        if not hits.count:  # Items that often could not be shown explain few rounds, but not none.
            return [self._counted(totals, hits, is_hit)]
        chance = self._share_of_singles(is_hit) if hits.count < weighted.observed else 0.0
        return [replace(weighted, chance=chance, is_exact=False)]

    def _counted(self, totals: _Totals, hits: Hits, is_hit: np.ndarray) -> Gap:
        mass = totals.mass
        spread = max(0.0, (mass * (1 - mass)).mean())
        effect = self._design_effect(is_hit - mass)
        return Gap(
            observed=hits.count,
            expected=self._n_rounds * mass.mean(),
            variance=effect * self._n_rounds * spread + self._unsampled_variance(mass),
            chance=self._share_of_singles(is_hit) * spread / (mass.mean() or 1),
            by_items=totals.scaled_mass.sum() / (mass.sum() or 1),
            design_effect=effect,
        )

    def _weighted(self, totals: _Totals, hits: Hits, is_hit: np.ndarray) -> Gap:
        n_items = totals.n_items
        observed, squares = hits.inverse
        expected = self._n_rounds * n_items.mean()
        # The rounds' own spread counts too, so that a few heavy ones cannot decide the test.
        scatter = max(0.0, squares - observed**2 / self._n_rounds)
        variance = max(
            scatter * min(1, expected / (observed or 1)),
            self._n_rounds * (totals.inverses - n_items**2).mean(),
        )
        step = squares / observed if observed else (variance / (expected or 1) or 1)
        effect = self._design_effect(is_hit / self._pscore - n_items)
        return Gap(
            observed=observed,
            expected=expected,
            variance=effect * variance + self._unsampled_variance(n_items),
            step=step,
            by_items=totals.scaled_n_items.sum() / (n_items.sum() or 1),
            design_effect=effect,
        )

    def _share_of_singles(self, is_hit: np.ndarray) -> float:
        """Return the share of these rounds whose user got that item only once.

        Of a pair that is shown again and again, a filter keeps only those that are truly worthless.
        """
        share = self._is_single[is_hit].mean() if is_hit.any() else 1.0
        return float(share ** (self._n_rounds / len(is_hit)))

    def _design_effect(self, departures: np.ndarray) -> float:
        """Return the whole log's design effect. The sample has only some of each user's rounds."""
        effect = max(Moments.of(departures[None], group).design_effect(0) for group in self._groups)
        return 1 + (effect - 1) * self._n_rounds / len(departures)

    def _unsampled_variance(self, expected: np.ndarray) -> float:
        """Return the variance that is added by knowing the mean only from the sample."""
        return self._n_rounds * (self._n_rounds / len(expected) - 1) * expected.var()
