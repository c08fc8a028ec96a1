"""A bounded random sample of whole lists, however the log scatters their slots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..log import Log, rounds
from ..numerics.sampling import uniforms
from .moves import Moves

COMMON_SHARE = 0.95


@dataclass(frozen=True)
class ListSample:
    """Every round of each list whose random `key` is below `ceiling`. Samples add up.

    `frame` has the key, the slot, the segment, whether any reward is not 0, and the round's number;
    and if users are known, the user and the item.
    """

    frame: pd.DataFrame
    ceiling: float = 1.0
    moves: Moves | None = None
    whole: ListSample | None = None  # All the lists, if this segment has only some of their slots.

    @classmethod
    def of(cls, log: Log) -> ListSample:
        assert log.request is not None
        columns = {
            "key": uniforms(log.request, 0, "lists"),
            "slot": np.nan if log.slot is None else log.slot,
            "segment": 0 if log.segment is None else log.segment,
            "event": np.any([reward != 0 for reward in log.all_rewards], axis=0),
            "number": np.asarray(log.number),
        }
        if log.user is None or log.slot is None:
            return cls(pd.DataFrame(columns))._bounded()
        columns |= {"user": log.user, "item": log.action}
        return cls(pd.DataFrame(columns), moves=Moves.of(log))._bounded()

    def __add__(self, other: ListSample) -> ListSample:
        frame = pd.concat([self.frame, other.frame], ignore_index=True)
        moves = None if self.moves is None or other.moves is None else self.moves + other.moves
        return ListSample(frame, min(self.ceiling, other.ceiling), moves)._bounded()

    def _bounded(self) -> ListSample:
        key = self.frame["key"].to_numpy()
        most = rounds.SAMPLE_ROUNDS
        ceiling = self.ceiling
        if len(key) > most:
            ceiling = min(ceiling, np.partition(key, most)[most])
        return ListSample(self.frame[key < ceiling], ceiling, self.moves)

    def within(self, segments: frozenset[str]) -> ListSample:
        rows = self.frame[self.frame["segment"].isin(segments)]
        is_cut = len(rows) < COMMON_SHARE * self.frame["key"].isin(rows["key"]).sum()
        moves = None if self.moves is None else self.moves.within(segments)
        return ListSample(rows, self.ceiling, moves, whole=self if is_cut else None)

    @cached_property
    def n_lists(self) -> int:
        return self.frame["key"].nunique()

    @property
    def mean_length(self) -> float:
        return len(self.frame) / self.n_lists

    @cached_property
    def slots(self) -> pd.Series:
        """By slot, in order: the share of lists that have it. Empty if the log has no slots."""
        return self.frame["slot"].value_counts().sort_index() / max(1, self.n_lists)

    @property
    def common_slots(self) -> pd.Series:
        """The `slots` that nearly every list has. The others may depend on the user."""
        return self.slots[self.slots >= COMMON_SHARE]

    def repeated_slot(self) -> int | None:
        """Return the number of the first round that repeats a slot of its list, if any does."""
        ordered = self.frame.sort_values("number").dropna(subset="slot")
        return next(iter(ordered["number"][ordered.duplicated(["key", "slot"])]), None)
