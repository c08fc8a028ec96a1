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
        self.join, self.has_item, n_events = join, has_item, len(has_item)
        self.round, self.delay = np.full(n_events, -1), np.zeros(n_events, np.int64)
        self.is_late, self.is_early = np.zeros((2, n_events), bool)
        self.n_by_one_id, self.n_early_by_their_clock = Counter[str](), 0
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

    def _try_each_id(self) -> None:
        source, is_sound = self.join.source, bool(self.is_matched.any())
        is_free, is_nameless = np.ones((2, len(self.round)), bool)
        is_whole = np.all([self.join.has(name) for name in source.exact], axis=0)
        for name, names_a_request in self.join.names_a_request.items():
            ways = [([name, source.item], self.has_item)] if source.item else []
            if names_a_request or not source.item:  # The slot, or the id itself, settles the round.
                ways += [([name, source.slot], ~self.has_item)] if source.slot else []
                ways += [([name], ~self.has_item)]
            # A shop's id, say, must not overrule a user's.
            may_try = is_free if is_person(name) else is_free & is_nameless
            is_nameless &= ~(self.join.has(name) & is_person(name))
            groups = (may_try & is_whole, may_try & ~is_whole)  # One may be from elsewhere.
            works = [self._try(key, rows & group) for key, rows in ways for group in groups]
            if names_a_request and (is_sound or any(works)):
                is_free &= ~self.join.has(name)  # Any others name a request that the log lacks.

    def _try(self, key: list[str], rows: np.ndarray) -> bool:
        """Match the events in `rows` by the columns in `key`, and return whether that works.

        It works if it places most of those whose id is in the log, beyond what chance would place.
        """
        join, source, name = self.join, self.join.source, key[0]
        rows = rows & ~self.is_matched & join.has(name)
        if set(key) == set(source.exact) or not rows.any():
            return False
        found, names_a_request = join.nearest(key, rows), join.names_a_request[name]
        if len(key) == 1 and (names_a_request or source.slot):
            found = found[~found["has_others"]]
        if source.item not in key or not source.clock:
            found = found[~found["is_tied"]]
        n_placed = np.count_nonzero(found["delay"] <= join.window)
        # An event from elsewhere is as likely to come just before a round as just after one.
        is_before = found["lead"] <= np.minimum(found["delay"], join.window)
        n_by_chance = 0 if names_a_request else 2 * np.count_nonzero(is_before)
        if n_placed - n_by_chance <= np.count_nonzero(join.is_logged(name, rows)) / 2:
            return False
        self._take(found)
        if names_a_request:
            self._take_early(found)
        self.n_by_one_id[name] += n_placed
        return True

    def _take(self, found: pd.DataFrame) -> None:
        event, is_in_time = found["event"].to_numpy(), found["delay"] <= self.join.window
        self.round[event] = np.where(is_in_time, found["round"], -1)
        self.delay[event] = found["delay"]
        self.is_late[event] = (found["round"] >= 0) & ~is_in_time
        self.is_early[event] = (found["round"] < 0) & (found["next"] >= 0)

    def _take_early(self, found: pd.DataFrame) -> None:
        """An event that bears its request's id came after it, whatever its clock says."""
        found = found[(found["round"] < 0) & (found["next"] >= 0) & ~found["is_tied"]]
        event = found["event"].to_numpy()
        self.round[event], self.delay[event] = found["next"], -found["lead"]
        self.is_early[event] = False
        self.n_early_by_their_clock += len(found)
