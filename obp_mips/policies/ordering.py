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
    """Round i has `items[starts[i]:starts[i + 1]]`, best first."""

    starts: np.ndarray
    items: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, row: np.ndarray, items: np.ndarray, scores: np.ndarray, n_rows: int) -> Ordered:
        """Group the items by `row`, which is each one's round. A round's items keep their order."""
        order = np.argsort(row, kind="stable")
        starts = ragged.offsets(np.bincount(row, minlength=n_rows))
        return cls(starts, items[order], scores[order])

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def row(self) -> np.ndarray:
        """The round to which each of the `items` belongs."""
        return np.repeat(np.arange(len(self.starts) - 1), self.counts)

    @property
    def ranks(self) -> np.ndarray:
        return np.arange(len(self.items)) - np.repeat(self.starts[:-1], self.counts)

    def followed_by(self, other: Ordered, rows: np.ndarray, most: np.ndarray | int) -> Ordered:
        """Fill up these `rows` to `most` items from `other`, which has a list for each of them.

        An item is never added twice, and the added items have a score of minus infinity.
        """
        row = np.append(self.row, rows[other.row])
        items = np.append(self.items, other.items)
        scores = np.append(self.scores, np.full(len(other.items), -np.inf))
        is_new = ~pd.Index(row << 32 | items).duplicated()
        both = Ordered.of(row[is_new], items[is_new], scores[is_new], len(self.counts))
        kept = both.ranks < np.maximum(self.counts, most)[both.row]
        return Ordered.of(both.row[kept], both.items[kept], both.scores[kept], len(self.counts))

    def as_lists(self) -> Lists:
        rows = np.arange(len(self.items), dtype=np.int32)
        return Lists.of(self.starts, rows, self.items, -1.0 * self.ranks, scores=None)[0]

    def padded(self, width: int) -> np.ndarray:
        """Return a row of `width` items for each round, with -1 where it has no more."""
        items = np.full((len(self.counts), width), -1, np.int32)
        items[self.row, self.ranks] = self.items
        return items

    @classmethod
    def of_padded(cls, items: np.ndarray) -> Ordered:
        is_there = items >= 0
        starts = ragged.offsets(is_there.sum(axis=1))
        return cls(starts, items[is_there], np.zeros(starts[-1]))


def best_eligible(
    lists: Lists, towers: Towers | None, key: np.ndarray, eligible: Eligible, most: int
) -> Ordered:
    """Return the `most` best eligible items for each round's `key`.

    With `towers`, the `lists` only save work: a round whose list runs out is scored in full.
    """
    if eligible.pool is not None:
        if towers is None:
            return _best_by_lists(lists, key, eligible, most)
        return _best_by_towers(towers, key, eligible, most)
    entries, items = lists.ordered
    starts, places = eligible.left(ItemSets(lists.starts[key], lists.starts[key + 1], items), most)
    listed = Ordered(starts, items[places], _scores(lists, entries[places]))
    return listed if towers is None else _completed(listed, towers, key, eligible, most)


def _completed(
    listed: Ordered, towers: Towers, key: np.ndarray, eligible: Eligible, most: int
) -> Ordered:
    """Return `listed`, with each round that has under `most` items ranked anew by the `towers`."""
    short = np.flatnonzero(listed.counts < most)
    if not len(short):
        return listed
    depth = min(most, eligible.n_actions)
    task = f"Ranking {depth:,} items in each of {len(short):,} requests"
    check_memory(200 * len(short) * depth, task, "Give `top_k` or `pool`")
    kept = listed.counts[listed.row] == most
    parts = [(listed.row[kept], listed.items[kept], listed.scores[kept])]
    for block in slices(len(short), SCORED_AT_ONCE // eligible.n_actions):
        rows = short[block]
        best = _best_by_towers(towers, key[rows], eligible.take(rows), most)
        parts.append((rows[best.row], best.items, best.scores))
    row, items, scores = map(np.concatenate, zip(*parts, strict=True))
    return Ordered.of(row, items, scores, len(key))


def _scores(lists: Lists, entries: np.ndarray) -> np.ndarray:
    return np.zeros(len(entries)) if lists.scores is None else lists.scores[entries].astype(float)


def _best_by_lists(lists: Lists, key: np.ndarray, eligible: Eligible, most: int) -> Ordered:
    starts, items = eligible.listed
    entry = lists.entries(np.repeat(key, np.diff(starts)), items, eligible.n_actions)
    merit = np.where(entry >= 0, -1.0 * lists.ranks[entry], -np.inf)
    starts, places = _best(starts, items, merit, most)
    return Ordered(starts, items[places], _scores(lists, entry[places]))


def _best_by_towers(towers: Towers, key: np.ndarray, eligible: Eligible, most: int) -> Ordered:
    starts, items = eligible.listed
    user = np.repeat(key, np.diff(starts))
    merit = towers.scores(user, items)
    if not towers.known.all():
        merit[~towers.known[towers.places(user, items)]] = -np.inf
    starts, places = _best(starts, items, merit, most)
    return Ordered(starts, items[places], merit[places])


def _best(
    starts: np.ndarray, items: np.ndarray, merit: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `(starts, places)` of each round's `most` best items, less any of merit -inf."""
    places = ragged.best_places(starts, items, merit, most)
    has_merit = merit[places] > -np.inf
    firsts = ragged.offsets(np.minimum(np.diff(starts), most))
    return ragged.offsets(has_merit)[firsts], places[has_merit]
