"""Has a candidate seen the log? docs/time.md has the method.

One that learned from the log has its best items in too many rounds, and one that passes over what
the log holds has them in too few, or in no rewarded ones.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product, starmap

import numpy as np
from scipy import sparse
from scipy.special import pdtr

from ..alerts import Alert
from ..log import Log, Survey
from ..numerics.threads import slices
from ..policies import Policy
from ..policies.base import MAX_LISTED
from ..policies.picks import Picks
from .logging_policy import CONTRADICTED, misstated
from .placebo import CLEARING_Z, DEPTHS, Chances, Gap, Hits

MIN_Z = 3.2  # A candidate has six sums, so about one clean one in 300 passes this.
# Its items are barren if they have this share of the rewards that they earn in other rounds.
BARREN_SHARE, BARREN_LEVEL = 0.03, 1e-4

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
        return Leak("unchecked", CONTRADICTED), mismatches or [
            misstated(f"Its own lists fail the check for leaks: {self.why}.")
        ]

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


_LEARNED = Leak("trained", "it comes from `learn`, which used these very rounds", is_known=True)


@dataclass(frozen=True)
class Tally:
    """By policy and depth; and each item's rewarded rounds."""

    hits: Mapping[tuple[str, int], Hits]
    rewarded: sparse.csr_matrix

    @classmethod
    def of(cls, log: Log, picks: Mapping[str, Picks]) -> Tally:
        is_rewarded, hits = np.any([reward > 0 for reward in log.all_rewards], axis=0), {}
        for (name, picked), depth in product(picks.items(), DEPTHS):
            own, h = (column[picked.ranks < depth] for column in (picked.rows, picked.inverse))
            counts = _by_item(log, own), (n := log.counts[own]) @ is_rewarded[own]
            hits[name, depth] = Hits(*counts, np.array([n @ h, n @ h**2]))
        return cls(hits, _by_item(log, np.flatnonzero(is_rewarded)))

    def __add__(self, other: Tally) -> Tally:
        hits = {key: own + other.hits[key] for key, own in self.hits.items()}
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

    def leaks(self, tally: Tally, survey: Survey) -> dict[str, Leak]:
        leaks, sample = (
            {name: self._tested(name, tally, survey) for name in self.targets},
            survey.sample,
        )
        if self.logging is not None and any(leak.is_found for leak in leaks.values()):
            itself = LeakTest({"": self.logging}, self.logging)
            if (own := itself._tested("", itself.tally(sample), Survey.of(sample))).is_found:
                void = replace(own, is_void=True)
                leaks = {name: void if leak.is_found else leak for name, leak in leaks.items()}
        return leaks | {k: _LEARNED for k, p in self.targets.items() if p.was_trained_on(sample)}

    def _tested(self, name: str, tally: Tally, survey: Survey) -> Leak:
        log, chances = survey.sample, None
        if (ranking := self.targets[name].favourites(log)) is None:
            return Leak()
        if self.logging is not None or log.pscore is not None:
            logging = self.logging.at(log, "logging") if self.logging else None
            chances = Chances(ranking, logging, survey)
        rates, found = tally.rewarded.toarray()[0] / np.maximum(survey.counts, 1), list[Leak]()
        for depth in reversed(DEPTHS):
            hits, items = (
                tally.hits[name, depth],
                f"its {min(depth, ranking.longest)} best items",
            )
            gaps = chances.gaps(depth, hits) if chances and chances.has_chance else []
            found += _signs(gaps, hits, float((hits.by_item @ rates)[0]), items)
        if found:  # A filter hides the clicks that training would have shown, so it comes first.
            return min(found, key=lambda leak: leak.kind != "filtered")
        if chances is None:
            return Leak("unchecked", _NO_PROBABILITIES)
        return Leak() if chances.has_chance else Leak("unchecked", _NO_EXPLORATION)


def _by_item(log: Log, rows: np.ndarray) -> sparse.csr_matrix:
    count = np.ones(len(rows)) if log.count is None else 1.0 * log.count[rows]
    return sparse.csr_matrix((count, (0 * rows, log.action[rows])), (1, log.n_actions))


def _signs(gaps: Sequence[Gap], hits: Hits, usual: float, items: str) -> Iterator[Leak]:
    """`usual` is how many of the `hits` would be rewarded, at each item's rate in the whole log."""
    n_rewarded = hits.n_rewarded
    is_barren = n_rewarded <= BARREN_SHARE * usual and pdtr(n_rewarded, usual) < BARREN_LEVEL
    if is_barren and not any(gap.rules_out(usual / hits.count) for gap in gaps):
        is_confirmed = any(gap.z < -CLEARING_Z for gap in gaps)
        yield Leak(
            "filtered",
            f"{hits.count:,} rounds showed one of {items} for that user, and {n_rewarded:,} had a "
            f"reward, where about {usual:,.0f} were expected. So it passes over what was clicked"
            + ", unless its items are truly worthless"
            * (not is_confirmed),
        )
    for gap in (gap for gap in gaps if gap.z > MIN_Z or (gap.z < -MIN_Z and gap.is_exact)):
        ratio = gap.seen / (gap.expected or 1)
        seen = f"{items} were shown {ratio:.2f} times as often as expected, far beyond chance"
        if replace(gap, seen=gap.seen * (1 - n_rewarded / max(hits.count, 1))).z > MIN_Z:
            seen += ". That holds without a reward too, so if it did not learn from what was "
            seen += "shown, check how the log was made (--logging, --propensity)"
        yield Leak("trained" if gap.z > 0 else "filtered", seen)
