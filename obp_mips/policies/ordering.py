"""A recommender's best items among those that are eligible."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..numerics import ragged
from ..numerics.threads import slices
from ..validation import check_memory
from .eligible import Eligible, ItemSets
from .lists import Lists
from .towers import Towers

SCORED_AT_ONCE = 2**22


@dataclass(frozen=True)
class Ordered:
    """Round i has `items[starts[i]:starts[i + 1]]`, from its best."""

    starts: np.ndarray
    items: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, owner: np.ndarray, items: np.ndarray, scores: np.ndarray, n: int) -> Ordered:
        """From each item's round, of `n`. Those of one round keep their order."""
        order = np.argsort(owner, kind="stable")
        starts = np.append(0, np.bincount(owner, minlength=n).cumsum())
        return cls(starts, items[order], scores[order])

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), self.counts)

    @property
    def ranks(self) -> np.ndarray:
        return np.arange(len(self.items)) - np.repeat(self.starts[:-1], self.counts)

    def followed_by(self, other: Ordered, rows: np.ndarray, most: np.ndarray | int) -> Ordered:
        """In `rows`, add the other's new items, with no score, until there are `most`."""
        owner, items = np.append(self.owner, rows[other.owner]), np.append(self.items, other.items)
        scores = np.append(self.scores, np.full(len(other.items), -np.inf))
        is_new = ~pd.Index(owner << 32 | items).duplicated()
        both = Ordered.of(owner[is_new], items[is_new], scores[is_new], len(self.counts))
        kept = both.ranks < np.maximum(self.counts, most)[both.owner]
        return Ordered.of(both.owner[kept], both.items[kept], both.scores[kept], len(self.counts))

    def as_lists(self) -> Lists:
        rows = np.arange(len(self.items), dtype=np.int32)
        return Lists.of(self.starts, rows, self.items, -1.0 * self.ranks, None)[0]

    def padded(self, width: int) -> np.ndarray:
        """A row of `width` items for each round, with -1 where it has no more."""
        items = np.full((len(self.counts), width), -1, np.int32)
        items[self.owner, self.ranks] = self.items
        return items

    @classmethod
    def of_padded(cls, items: np.ndarray) -> Ordered:
        is_there = items >= 0
        starts = np.append(0, is_there.sum(axis=1).cumsum())
        return cls(starts, items[is_there], np.zeros(starts[-1]))


def best_eligible(
    lists: Lists, towers: Towers | None, key: np.ndarray, eligible: Eligible, most: int
) -> Ordered:
    """At most `most` for each round's key. With `towers`, the lists only save work."""
    if eligible.pool is not None:
        return (
            _of_listed(lists, key, eligible, most)
            if towers is None
            else _scored(towers, key, eligible, most)
        )
    entries, items = lists.ordered
    starts, places = eligible.left(ItemSets(lists.starts[key], lists.starts[key + 1], items), most)
    listed = Ordered(starts, items[places], _scores(lists, entries[places]))
    if towers is None or not len(short := np.flatnonzero(listed.counts < most)):
        return listed
    what = f"Ranking {min(most, eligible.n_actions):,} items in each of {len(short):,} requests"
    check_memory(200 * len(short) * min(most, eligible.n_actions), what, "Give `top_k` or `pool`")
    kept = listed.counts[listed.owner] == most
    parts = [(listed.owner[kept], listed.items[kept], listed.scores[kept])]
    for rows in (short[part] for part in slices(len(short), SCORED_AT_ONCE // eligible.n_actions)):
        deep = _scored(towers, key[rows], eligible.take(rows), most)
        parts.append((rows[deep.owner], deep.items, deep.scores))
    owner, items, scores = map(np.concatenate, zip(*parts, strict=True))
    return Ordered.of(owner, items, scores, len(key))


def _scores(lists: Lists, entries: np.ndarray) -> np.ndarray:
    return np.zeros(len(entries)) if lists.scores is None else lists.scores[entries].astype(float)


def _of_listed(lists: Lists, key: np.ndarray, eligible: Eligible, most: int) -> Ordered:
    starts, items = eligible.listed
    entry = lists.entries(np.repeat(key, np.diff(starts)), items, eligible.n_actions)
    merit = np.where(entry >= 0, -1.0 * lists.ranks[entry], -np.inf)
    starts, places = _best(starts, items, merit, most)
    return Ordered(starts, items[places], _scores(lists, entry[places]))


def _scored(towers: Towers, key: np.ndarray, eligible: Eligible, most: int) -> Ordered:
    starts, items = eligible.listed
    merit = towers.scores(user := np.repeat(key, np.diff(starts)), items)
    if not towers.known.all():
        merit[~towers.known[towers.places(user, items)]] = -np.inf
    starts, places = _best(starts, items, merit, most)
    return Ordered(starts, items[places], merit[places])


def _best(
    starts: np.ndarray, items: np.ndarray, merit: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where each round's best items start, and their places. Those with no merit are left out."""
    places = ragged.best_places(starts, items, merit, most)
    has_merit = merit[places] > -np.inf
    firsts = ragged.offsets(np.minimum(np.diff(starts), most))
    return ragged.offsets(has_merit)[firsts], places[has_merit]
