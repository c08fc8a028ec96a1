"""Has a candidate seen the log? docs/time.md has the method.

One that learned from the log has its best items in too many rounds, and one that passes over what
the log holds has them in too few, or in no rewarded ones.

Wrong propensities do that too, but to an item for all users alike. So a gap is held against the
candidate if it remains once the items' own counts are allowed for, or if it is too large for them
and lies in the rewarded rounds. It is not if the log itself has too many rewarded rounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product, starmap

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import pdtr

from ..alerts import Alert
from ..log import Log, Summary
from ..numerics.threads import slices
from ..policies import Policy
from ..policies.base import MAX_LISTED
from ..policies.picks import Picks
from .expected_hits import CLEARING_Z, DEPTHS, Chances, Gap, Hits
from .logging_policy import CONTRADICTED, misstated

MIN_Z = 3.2  # A candidate has six sums, so about one clean one in 300 passes this.
# Its items are barren if they have this share of the rewards that they earn in other rounds.
BARREN_SHARE, BARREN_LEVEL = 0.03, 1e-4
CONFIRMING_Z = 2.5
MAX_SLOPE = 100.0
#: Factors by which propensities may well be off: for an item and one user, and for an item and all.
USER_ERROR, MAX_PROPENSITY_ERROR = 1.1, 1.3

_NO_PROBABILITIES = (
    "the test needs the logging policy or its propensities (--logging, --propensity)"
)
_NO_EXPLORATION = (
    "the logging policy never chose among its items by chance: there is no exploration"
)
_TRAINED = (
    "It then knows the rewards that judge it, and looks better than it is. Give the time at which "
    "its training data ends (--trained-until), or judge it on a later log, or retrain it as of "
    "each week (Retrained). If it was not, and the log keeps only some of its unrewarded rounds, "
    "give their weights (--sample-weight)."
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

    If the log itself could explain what the test found, `of_the_log` says how.
    """

    kind: str = "none"
    why: str = ""  # What was seen, or why it was not checked.
    of_the_log: Alert | None = None

    def given(self, misfit: float) -> Leak:
        """The test rests on the propensities, so it is void if they are far off."""
        if not self.is_found or self is _LEARNED or 1 + misfit < MAX_PROPENSITY_ERROR:
            return self
        seen = f"That may be why {self.why.split('. ')[0]}, or the candidate has seen the log."
        return Leak("unchecked", CONTRADICTED, misstated(seen))

    @property
    def is_found(self) -> bool:
        return self.kind in ("trained", "filtered")

    @property
    def alerts(self) -> list[Alert]:
        if self.kind == "trained":
            text = f"This candidate was trained on this log: {self.why}. {_TRAINED}"
            remedy = "Judge it on rounds that it was not trained on."
            return [Alert("trained_on_log", text, "it was trained on this log", remedy)]
        if self.kind == "filtered":
            text = f"This candidate's lists were filtered by this log: {self.why}. {_FILTERED}"
            remedy = "Write its lists without the filter, and judge it again."
            return [Alert("filtered_by_log", text, "its lists were filtered by this log", remedy)]
        return [self.of_the_log] if self.of_the_log else []


_LEARNED = Leak("trained", "it comes from `learn`, which used these very rounds")
_UNEVEN_ROWS = "the log holds its rewarded rounds more often than the others"
_EVEN_THEM = "Drop any rows that were doubled, or say how the log was thinned (--sample-weight)."


@dataclass(frozen=True)
class Tally:
    """By policy and depth; and each item's rewarded rounds."""

    hits: Mapping[tuple[str, int], Hits]
    rewarded: sparse.csr_matrix

    @classmethod
    def of(cls, log: Log, picks: Mapping[str, Picks]) -> Tally:
        is_rewarded, hits = np.any([reward > 0 for reward in log.all_rewards], axis=0), {}
        for (name, picked), depth in product(picks.items(), DEPTHS):
            rows, h = (column[picked.ranks < depth] for column in (picked.rows, picked.inverse))
            counts = _by_item(log, rows), (n := log.counts[rows]) @ is_rewarded[rows]
            hits[name, depth] = Hits(*counts, np.array([n @ h, n @ h**2]))
        return cls(hits, _by_item(log, np.flatnonzero(is_rewarded)))

    def __add__(self, other: Tally) -> Tally:
        hits = {key: hits_of_key + other.hits[key] for key, hits_of_key in self.hits.items()}
        return Tally(hits, self.rewarded + other.rewarded)


@dataclass(frozen=True)
class LeakTest:
    """`tally` is summed over the whole log, and `leaks` then judges it."""

    targets: Mapping[str, Policy]
    logging: Policy | None

    def picks(self, log: Log) -> Iterator[tuple[Log, dict[str, Picks]]]:
        """Some rounds at a time, of the targets that have best items."""
        policies = filter(None, [self.logging, *self.targets.values()])
        for rows in slices(len(log), MAX_LISTED // max(policy.width for policy in policies)):
            part = log.take(rows)
            yield part, Picks.of_each(self.targets, self.logging, part)

    def tally(self, log: Log) -> Tally:
        return reduce(operator.add, starmap(Tally.of, self.picks(log)))

    def leaks(self, tally: Tally, summary: Summary, alerts: Sequence[Alert]) -> dict[str, Leak]:
        """`alerts` are what is known to be amiss with the log."""
        factors, sample = self._factors(summary), summary.sample
        leaks = {name: self._tested(name, tally, summary, factors) for name in self.targets}
        found = [name for name, leak in leaks.items() if leak.is_found]
        if found and (misstated_log := self._own_failure(summary)):
            leaks |= dict.fromkeys(found, Leak("unchecked", CONTRADICTED, misstated_log))
        elif found:
            has_uneven_rows = any(a.code in ("repeated_rows", "unnamed_weight") for a in alerts)
            has_uneven_rows = has_uneven_rows or _repeats_rewarded_pairs(sample, self.logging)
            slope = MAX_SLOPE if has_uneven_rows else _favouring(tally, summary, factors)
            for name in found if slope else ():
                if not self._tested(name, tally, summary, factors, slope).is_found:
                    text = (
                        f"For this candidate, {leaks[name].why}. That may be no leak, since "
                        f"{_UNEVEN_ROWS}. {_EVEN_THEM}"
                    )
                    alert = Alert("logging_mismatch", text, _UNEVEN_ROWS, _EVEN_THEM)
                    leaks[name] = Leak("unchecked", _UNEVEN_ROWS, alert)
        return leaks | {k: _LEARNED for k, p in self.targets.items() if p.was_trained_on(sample)}

    def _factors(self, summary: Summary) -> np.ndarray:
        """How many times as often as stated the log holds each item."""
        log = summary.sample
        if self.logging is not None:
            expected = self.logging.at(log, "logging").mass * summary.n_rounds / len(log)
            return np.divide(summary.counts, expected, np.ones(log.n_actions), where=expected > 0)
        if summary.propensities is None:
            return np.ones(log.n_actions)
        return summary.propensities.inverse_sums / summary.n_rounds

    def _own_failure(self, summary: Summary) -> Alert | None:
        """The logging policy cannot have seen its own log, so it fails only if it is misstated."""
        if self.logging is None:
            return None
        itself, of_sample = LeakTest({"": self.logging}, self.logging), Summary.of(summary.sample)
        leak = itself._tested(
            "", itself.tally(summary.sample), of_sample, itself._factors(of_sample)
        )
        seen = f"Its own lists fail the check for leaks: {leak.why}."
        return misstated(seen) if leak.is_found else None

    def _tested(
        self, name: str, tally: Tally, summary: Summary, factors: np.ndarray, slope: float = 0.0
    ) -> Leak:
        """A round is taken to be in the log more often by `slope` times its rate of rewards."""
        log, chances = summary.sample, None
        if (ranking := self.targets[name].favourites(log)) is None:
            return Leak()
        if self.logging is not None or log.pscore is not None:
            logging = self.logging.at(log, "logging") if self.logging else None
            chances = Chances(ranking, logging, summary, factors)
        rates, found = tally.rewarded.toarray()[0] / np.maximum(summary.counts, 1), list[Leak]()
        for depth in reversed(DEPTHS):
            hits = tally.hits[name, depth]
            gaps = chances.gaps(depth, hits) if chances and chances.has_chance else []
            excess = hits.n_rewarded / max(hits.count, 1) - tally.rewarded.sum() / summary.n_rounds
            favoured = math.exp(min(slope, MAX_SLOPE) * excess)
            items = f"its {min(depth, ranking.longest)} best items"
            found += _barren(gaps, hits, float((hits.by_item @ rates)[0]), items)
            found += filter(None, (_uneven(gap, hits, favoured, items) for gap in gaps))
        if found:  # A filter hides the clicks that training would have shown, so it comes first.
            return min(found, key=lambda leak: leak.kind != "filtered")
        if chances is None:
            return Leak("unchecked", _NO_PROBABILITIES)
        return Leak() if chances.has_chance else Leak("unchecked", _NO_EXPLORATION)


def _favouring(tally: Tally, summary: Summary, factors: np.ndarray) -> float:
    """How steeply the items' log `factors` may rise with their rates of rewards, or else 0.

    No candidate has a part in this. Given an item's count, its rate is unbiased, so the two are
    unrelated unless rewarded rows were kept more often than others, or appealing items shown more.
    """
    is_logged = (summary.counts > 0) & (factors > 0)
    counts, rewarded = summary.counts[is_logged], tally.rewarded.toarray()[0][is_logged]
    usual, logs = rewarded.sum() / counts.sum(), np.log(factors[is_logged])
    excess = rewarded - usual * counts
    products = excess * (logs - np.average(logs, weights=counts))
    noise = np.linalg.norm(products)
    if products.sum() <= CONFIRMING_Z * noise:
        return 0.0
    spread = np.sum(excess**2 / counts - usual * (1 - usual))
    return (products.sum() + CONFIRMING_Z * noise) / spread if spread > 0 else MAX_SLOPE


def _repeats_rewarded_pairs(log: Log, logging: Policy | None) -> bool:
    """Whether a user who rewarded an item has it in more of their other rounds than chance gives.

    No candidate has a part in this either. Over a user's other rounds, 1 / propensity at that item
    sums to at most their number on average, whatever the reward was.
    """
    pscore = log.pscore if logging is None else logging.at(log, "logging").logged
    if log.user is None or pscore is None:
        return False
    inverse = pd.Series(1 / pscore)
    seen = inverse.groupby([log.user, log.action]).transform("sum") - inverse
    expected = inverse.groupby(log.user).transform("size") - 1
    is_rewarded = np.any([reward > 0 for reward in log.all_rewards], axis=0)
    usual = max(1.0, seen[~is_rewarded].sum() / max(1, expected[~is_rewarded].sum()))
    excess = (seen - MAX_PROPENSITY_ERROR * usual * expected) * is_rewarded
    by_user = excess.groupby(log.user).sum()
    return bool(by_user.sum() > CONFIRMING_Z * np.linalg.norm(by_user))


def _by_item(log: Log, rows: np.ndarray) -> sparse.csr_matrix:
    count = np.ones(len(rows)) if log.count is None else 1.0 * log.count[rows]
    return sparse.csr_matrix((count, (0 * rows, log.action[rows])), (1, log.n_actions))


def _barren(gaps: Sequence[Gap], hits: Hits, usual: float, items: str) -> Iterator[Leak]:
    """`usual` is how many of the `hits` would be rewarded, at each item's rate in the whole log."""
    n_rewarded, repeats = hits.n_rewarded, max((gap.design_effect for gap in gaps), default=1)
    chance = pdtr(n_rewarded / repeats, usual / repeats)
    is_barren = n_rewarded <= BARREN_SHARE * usual and chance < BARREN_LEVEL
    if is_barren and not any(gap.rules_out(usual / hits.count) for gap in gaps):
        is_confirmed = any(gap.z < -CLEARING_Z for gap in gaps)
        yield Leak(
            "filtered",
            f"{hits.count:,} rounds showed one of {items} for that user, and {n_rewarded:,} had a "
            f"reward, where about {usual:,.0f} were expected. So it passes over what was clicked"
            + ", unless its items are truly worthless"
            * (not is_confirmed),
        )


def _uneven(gap: Gap, hits: Hits, favoured: float, items: str) -> Leak | None:
    """The log itself may hold these rounds `favoured` times as often as it should."""
    side, unrewarded = (1 if gap.z > 0 else -1), 1 - hits.n_rewarded / max(hits.count, 1)
    ratio = gap.seen / (gap.expected or 1)
    gap = gap.times(favoured) if side * (favoured - 1) > 0 else gap
    if side * gap.z <= MIN_Z or (side < 0 and not gap.is_exact):
        return None
    without_rewards = replace(gap, seen=gap.seen * unrewarded).z > MIN_Z
    is_of_users = side * gap.times(gap.by_items).z > CONFIRMING_Z
    is_of_users &= not 1 / USER_ERROR < ratio < USER_ERROR
    is_large = gap.times(MAX_PROPENSITY_ERROR).z > CLEARING_Z and not without_rewards
    if not (is_of_users or is_large):
        return None
    seen = f"{items} were shown {ratio:.2f} times as often as expected, far beyond chance"
    if side < 0:
        seen += ". One that was trained on this log's rates of reward can do that too"
    if without_rewards:
        seen += ". That holds without a reward too, so if it did not learn from what was "
        seen += "shown, check how the log was made (--logging, --propensity)"
    return Leak("trained" if side > 0 else "filtered", seen)
