"""Which round each event belongs to.

An event goes to the latest round at or before its time that has all of its ids. Of equals, the last
row wins. The events that find none are tried by each id alone, from the most specific, and their
other ids may then be empty or differ.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from ..log.table import is_person
from .join import Join


class Matches:
    """The round that each event belongs to.

    `round` is its number, or -1 if there is none, and `delay` is the time from it to the event. An
    unmatched event `is_late` or `is_early` if it has a round's ids, but not a fitting time.
    `has_item` says which events name an item of the catalogue. `exact` is what `Join.nearest` found
    by all ids together.
    """

    def __init__(self, join: Join, has_item: np.ndarray) -> None:
        n_events = len(has_item)
        self.join = join
        self.has_item = has_item
        self.round = np.full(n_events, -1)
        self.delay = np.zeros(n_events, np.int64)
        self.is_late, self.is_early = np.zeros((2, n_events), bool)
        self.n_by_one_id = Counter[str]()
        self.n_early_by_their_clock = 0
        self.exact = join.nearest(join.source.exact, np.ones(n_events, bool))
        self._take(self.exact)
        if not self.is_matched.all():
            if any(join.names_a_request.values()):
                self._take_early(self.exact)
            if not join.source.is_stated:
                self._try_each_id()

    @property
    def is_matched(self) -> np.ndarray:
        return self.round >= 0

    @property
    def is_waiting(self) -> np.ndarray:
        """A mask of the events that share their ids with no round so far."""
        return ~(self.is_matched | self.is_late | self.is_early)

    @property
    def exact_in_time(self) -> pd.DataFrame:
        """The rows of `exact` whose event follows its round within the window."""
        return self.exact[self.exact["delay"] <= self.join.window]

    def _try_each_id(self) -> None:
        """Match the remaining events by each id alone, from the most specific."""
        join, source = self.join, self.join.source
        has_exact_matches = bool(self.is_matched.any())
        is_open, has_no_user = np.ones((2, len(self.round)), bool)
        has_all_ids = np.all([join.has(name) for name in source.exact], axis=0)
        for name, names_a_request in join.names_a_request.items():
            attempts = [([name, source.item], self.has_item)] if source.item else []
            if names_a_request or not source.item:  # The slot, or the id itself, settles the round.
                if source.slot:
                    attempts.append(([name, source.slot], ~self.has_item))
                attempts.append(([name], ~self.has_item))
            if is_person(name):
                may_try = is_open
                has_no_user &= ~join.has(name)
            else:  # A shop's id, say, must not overrule a user's.
                may_try = is_open & has_no_user
            groups = (may_try & has_all_ids, may_try & ~has_all_ids)  # One may be from elsewhere.
            works = [self._try(key, rows & group) for key, rows in attempts for group in groups]
            if names_a_request and (has_exact_matches or any(works)):
                is_open &= ~join.has(name)  # Any others name a request that the log lacks.

    def _try(self, key: list[str], rows: np.ndarray) -> bool:
        """Match the events in `rows` by the columns in `key`, and return whether that works.

        It works if it places most of those whose id is in the log, beyond what chance would place.
        """
        join, source = self.join, self.join.source
        name = key[0]
        rows = rows & ~self.is_matched & join.has(name)
        if set(key) == set(source.exact) or not rows.any():
            return False
        nearest = join.nearest(key, rows)
        names_a_request = join.names_a_request[name]
        if len(key) == 1 and (names_a_request or source.slot):
            nearest = nearest[~nearest["has_others"]]
        if source.item not in key or not source.clock:
            nearest = nearest[~nearest["is_tied"]]
        n_placed = np.count_nonzero(nearest["delay"] <= join.window)
        # An event from elsewhere is as likely to come just before a round as just after one.
        is_before = nearest["lead"] <= np.minimum(nearest["delay"], join.window)
        n_by_chance = 0 if names_a_request else 2 * np.count_nonzero(is_before)
        if n_placed - n_by_chance <= np.count_nonzero(join.is_logged(name, rows)) / 2:
            return False
        self._take(nearest)
        if names_a_request:
            self._take_early(nearest)
        self.n_by_one_id[name] += n_placed
        return True

    def _take(self, nearest: pd.DataFrame) -> None:
        """Give each event the round before it, or else mark it as late or early."""
        event = nearest["event"].to_numpy()
        is_in_time = nearest["delay"] <= self.join.window
        self.round[event] = np.where(is_in_time, nearest["round"], -1)
        self.delay[event] = nearest["delay"]
        self.is_late[event] = (nearest["round"] >= 0) & ~is_in_time
        self.is_early[event] = (nearest["round"] < 0) & (nearest["next"] >= 0)

    def _take_early(self, nearest: pd.DataFrame) -> None:
        """Give early events the next round. They bear its request's id, so their clock is wrong."""
        early = nearest[(nearest["round"] < 0) & (nearest["next"] >= 0) & ~nearest["is_tied"]]
        event = early["event"].to_numpy()
        self.round[event] = early["next"]
        self.delay[event] = -early["lead"]
        self.is_early[event] = False
        self.n_early_by_their_clock += len(early)
