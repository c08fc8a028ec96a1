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

    def allowing_for_misfit(self, misfit: float) -> Leak:
        """Void the finding if the `misfit` of the propensities, on which it rests, is large."""
        if not self.is_found or self is _LEARNED or 1 + misfit < MAX_PROPENSITY_ERROR:
            return self
        evidence = self.why.split(". ")[0]
        alert = misstated(f"That may be why {evidence}, or the candidate has seen the log.")
        return Leak("unchecked", CONTRADICTED, alert)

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
    """The `hits` of each policy at each depth, and each item's count of `rewarded` rounds."""

    hits: Mapping[tuple[str, int], Hits]
    rewarded: sparse.csr_matrix

    @classmethod
    def of(cls, log: Log, picks: Mapping[str, Picks]) -> Tally:
        is_rewarded = _is_rewarded(log)
        hits = {}
        for (name, picked), depth in product(picks.items(), DEPTHS):
            is_hit = picked.ranks < depth
            rows = picked.rows[is_hit]
            inverse = picked.inverse[is_hit]
            counts = log.counts[rows]
            hits[name, depth] = Hits(
                by_item=_by_item(log, rows),
                n_rewarded=counts @ is_rewarded[rows],
                inverse=np.array([counts @ inverse, counts @ inverse**2]),
            )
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
        """Yield the log in batches, each with the picks of the targets that have best items."""
        policies = filter(None, [self.logging, *self.targets.values()])
        for rows in slices(len(log), MAX_LISTED // max(policy.width for policy in policies)):
            batch = log.take(rows)
            yield batch, Picks.of_each(self.targets, self.logging, batch)

    def tally(self, log: Log) -> Tally:
        return reduce(operator.add, starmap(Tally.of, self.picks(log)))

    def leaks(self, tally: Tally, summary: Summary, alerts: Sequence[Alert]) -> dict[str, Leak]:
        """Return each target's finding. `alerts` are what is known to be amiss with the log."""
        factors = self._factors(summary)
        leaks = {name: self._test(name, tally, summary, factors) for name in self.targets}
        if suspects := [name for name, leak in leaks.items() if leak.is_found]:
            if failure := self._logging_failure(summary):
                leaks |= dict.fromkeys(suspects, Leak("unchecked", CONTRADICTED, failure))
            elif slope := self._slope(tally, summary, factors, alerts):
                for name in suspects:
                    if not self._test(name, tally, summary, factors, slope).is_found:
                        leaks[name] = _blamed_on_uneven_rows(leaks[name])
        for name, policy in self.targets.items():
            if policy.was_trained_on(summary.sample):
                leaks[name] = _LEARNED
        return leaks

    def _factors(self, summary: Summary) -> np.ndarray:
        """Return how many times as often as stated the log holds each item."""
        log = summary.sample
        if self.logging is not None:
            expected = self.logging.at(log, "logging").mass * summary.n_rounds / len(log)
            return np.divide(summary.counts, expected, np.ones(log.n_actions), where=expected > 0)
        if summary.propensities is None:
            return np.ones(log.n_actions)
        return summary.propensities.inverse_sums / summary.n_rounds

    def _logging_failure(self, summary: Summary) -> Alert | None:
        """Test the logging policy. It cannot have seen its log, so it fails only if misstated."""
        if self.logging is None:
            return None
        placebo = LeakTest({"": self.logging}, self.logging)
        of_sample = Summary.of(summary.sample)
        tally = placebo.tally(summary.sample)
        leak = placebo._test("", tally, of_sample, placebo._factors(of_sample))
        if not leak.is_found:
            return None
        return misstated(f"Its own lists fail the check for leaks: {leak.why}.")

    def _slope(
        self, tally: Tally, summary: Summary, factors: np.ndarray, alerts: Sequence[Alert]
    ) -> float:
        """Return how steeply the log itself may favour rewarded rounds, or 0 if it does not."""
        has_uneven_rows = any(alert.code in ("repeated_rows", "unnamed_weight") for alert in alerts)
        if has_uneven_rows or _repeats_rewarded_pairs(summary.sample, self.logging):
            return MAX_SLOPE
        return _slope_by_item(tally, summary, factors)

    def _test(
        self, name: str, tally: Tally, summary: Summary, factors: np.ndarray, slope: float = 0.0
    ) -> Leak:
        """Test one target.

        A round is taken to be in the log more often by `slope` times its rate of rewards.
        """
        log = summary.sample
        ranking = self.targets[name].favourites(log)
        if ranking is None:
            return Leak()
        chances = None
        if self.logging is not None or log.pscore is not None:
            logging = self.logging.at(log, "logging") if self.logging else None
            chances = Chances(ranking, logging, summary, factors)
        rates = tally.rewarded.toarray()[0] / np.maximum(summary.counts, 1)
        leaks: list[Leak] = []
        for depth in reversed(DEPTHS):
            hits = tally.hits[name, depth]
            gaps = chances.gaps(depth, hits) if chances and chances.has_chance else []
            excess = hits.n_rewarded / max(hits.count, 1) - tally.rewarded.sum() / summary.n_rounds
            favoured = math.exp(min(slope, MAX_SLOPE) * excess)
            items = f"its {min(depth, ranking.longest)} best items"
            leaks += _barren(gaps, hits, float((hits.by_item @ rates)[0]), items)
            for gap in gaps:
                leaks += _uneven(gap, hits, favoured, items)
        if leaks:  # A filter hides the clicks that training would have shown, so it comes first.
            return min(leaks, key=lambda leak: leak.kind != "filtered")
        if chances is None:
            return Leak("unchecked", _NO_PROBABILITIES)
        return Leak() if chances.has_chance else Leak("unchecked", _NO_EXPLORATION)


def _blamed_on_uneven_rows(leak: Leak) -> Leak:
    text = f"For this candidate, {leak.why}. That may be no leak, since {_UNEVEN_ROWS}."
    alert = Alert("logging_mismatch", f"{text} {_EVEN_THEM}", _UNEVEN_ROWS, _EVEN_THEM)
    return Leak("unchecked", _UNEVEN_ROWS, alert)


def _slope_by_item(tally: Tally, summary: Summary, factors: np.ndarray) -> float:
    """Return how steeply the logarithms of `factors` may rise with the items' rates, or else 0.

    No candidate has a part in this. Given an item's count, its rate is unbiased, so the two are
    unrelated unless rewarded rows were kept more often than others, or appealing items shown more.
    """
    is_logged = (summary.counts > 0) & (factors > 0)
    counts = summary.counts[is_logged]
    rewarded = tally.rewarded.toarray()[0][is_logged]
    mean_rate = rewarded.sum() / counts.sum()
    excess = rewarded - mean_rate * counts
    log_factors = np.log(factors[is_logged])
    products = excess * (log_factors - np.average(log_factors, weights=counts))
    noise = np.linalg.norm(products)
    if products.sum() <= CONFIRMING_Z * noise:
        return 0.0
    spread = np.sum(excess**2 / counts - mean_rate * (1 - mean_rate))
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
    observed = inverse.groupby([log.user, log.action]).transform("sum") - inverse
    expected = inverse.groupby(log.user).transform("size") - 1
    is_rewarded = _is_rewarded(log)
    usual = max(1.0, observed[~is_rewarded].sum() / max(1, expected[~is_rewarded].sum()))
    excess = (observed - MAX_PROPENSITY_ERROR * usual * expected) * is_rewarded
    by_user = excess.groupby(log.user).sum()
    return bool(by_user.sum() > CONFIRMING_Z * np.linalg.norm(by_user))


def _is_rewarded(log: Log) -> np.ndarray:
    return np.any([reward > 0 for reward in log.all_rewards], axis=0)


def _by_item(log: Log, rows: np.ndarray) -> sparse.csr_matrix:
    """Count these rounds by item, in a matrix of one row."""
    count = np.ones(len(rows)) if log.count is None else 1.0 * log.count[rows]
    return sparse.csr_matrix((count, (np.zeros_like(rows), log.action[rows])), (1, log.n_actions))


def _barren(gaps: Sequence[Gap], hits: Hits, expected: float, items: str) -> Iterator[Leak]:
    """Yield a leak if next to none of the `hits` were rewarded.

    `expected` is how many would be, at each item's rate in the whole log.
    """
    effect = max((gap.design_effect for gap in gaps), default=1)
    p_value = pdtr(hits.n_rewarded / effect, expected / effect)
    is_barren = hits.n_rewarded <= BARREN_SHARE * expected and p_value < BARREN_LEVEL
    if not is_barren or any(gap.rules_out(expected / hits.count) for gap in gaps):
        return
    why = (
        f"{hits.count:,} rounds showed one of {items} for that user, and {hits.n_rewarded:,} had a "
        f"reward, where about {expected:,.0f} were expected. So it passes over what was clicked"
    )
    is_confirmed = any(gap.z < -CLEARING_Z for gap in gaps)
    if not is_confirmed:
        why += ", unless its items are truly worthless"
    yield Leak("filtered", why)


def _uneven(gap: Gap, hits: Hits, favoured: float, items: str) -> Iterator[Leak]:
    """Yield a leak if the `hits` are too many or too few for wrong propensities to explain.

    The log itself may hold these rounds `favoured` times as often as it should.
    """
    side = 1 if gap.z > 0 else -1
    ratio = gap.observed / (gap.expected or 1)
    if side * (favoured - 1) > 0:
        gap = gap.times(favoured)
    if side * gap.z <= MIN_Z or (side < 0 and not gap.is_exact):
        return
    unrewarded_share = 1 - hits.n_rewarded / max(hits.count, 1)
    holds_without_rewards = replace(gap, observed=gap.observed * unrewarded_share).z > MIN_Z
    is_small = 1 / USER_ERROR < ratio < USER_ERROR
    is_of_users = side * gap.times(gap.by_items).z > CONFIRMING_Z and not is_small
    is_large = gap.times(MAX_PROPENSITY_ERROR).z > CLEARING_Z and not holds_without_rewards
    if not (is_of_users or is_large):
        return
    why = f"{items} were shown {ratio:.2f} times as often as expected, far beyond chance"
    if side < 0:
        why += ". One that was trained on this log's rates of reward can do that too"
    if holds_without_rewards:
        why += ". That holds without a reward too, so if it did not learn from what was "
        why += "shown, check how the log was made (--logging, --propensity)"
    yield Leak("trained" if side > 0 else "filtered", why)
