"""Items that one user was shown in several slots: each such move is an experiment on the slots.

Agarwal, Zaitsev, Wang, Li, Najork and Joachims (2019) call using them intervention harvesting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..log import Log
from ..numerics.categories import combine, representatives
from ..numerics.sampling import uniforms
from .allocation import Allocation

MAX_CELLS = 2**19
_CELL = ["key", "slot", "segment"]


@dataclass(frozen=True)
class Moves:
    """Every round of each pair of a user and an item whose random `key` is below `ceiling`.

    `frame` has rows of a pair, slot and segment, with the item and the number of rounds; and for
    reward j, the sum of its sizes as "sum j" and of their squares as "squares j". Only once it is
    `settled` are there at most `MAX_CELLS`, one for each. That is slow, so it waits.
    """

    frame: pd.DataFrame
    ceiling: float = 1.0

    @classmethod
    def of(cls, log: Log) -> Moves:
        assert log.user is not None and log.slot is not None
        key = uniforms(log.user ^ log.action.astype(np.uint64), 0, "moves")
        rows = np.flatnonzero(log.user)
        columns = {"key": key, "slot": log.slot, "item": log.action, "rounds": np.ones(len(log))}
        for j, reward in enumerate(log.all_rewards):
            columns |= {f"sum {j}": np.abs(reward), f"squares {j}": np.square(reward)}
        frame = pd.DataFrame({name: column[rows] for name, column in columns.items()})
        return cls(frame.assign(segment=0 if log.segment is None else log.segment[rows]))

    def __add__(self, other: Moves) -> Moves:
        ceiling = min(self.ceiling, other.ceiling)
        frames = [own.frame[own.frame["key"] < ceiling] for own in (self, other)]
        both = Moves(pd.concat(frames, ignore_index=True), ceiling)
        return both.settled if len(both.frame) > 3 * MAX_CELLS // 2 else both

    @cached_property
    def settled(self) -> Moves:
        frame, ceiling = self.frame, self.ceiling
        if len(frame):
            cell, n_cells = combine([pd.factorize(frame[name])[0] for name in _CELL])
            sums = {
                k: np.bincount(cell, own) for k, own in frame.items() if k not in (*_CELL, "item")
            }
            frame = frame.iloc[representatives(cell, n_cells)].assign(**sums)
        if len(key := frame["key"].to_numpy()) > MAX_CELLS:
            ceiling = np.partition(key, MAX_CELLS)[MAX_CELLS]
        return Moves(frame[key < ceiling], ceiling)

    def within(self, segments: frozenset[str]) -> Moves:
        whole = self.settled
        return Moves(whole.frame[whole.frame["segment"].isin(segments)], whole.ceiling)

    def allocation(self, slots: Sequence[int], reward: int) -> Allocation:
        """Of the pairs that moved and were clicked. Relevance drops out, given their total."""
        frame = self.settled.frame[self.settled.frame["slot"].isin(slots)]
        frame = frame[frame["key"].isin(frame["key"][frame[f"sum {reward}"] > 0])]
        pair, keys = pd.factorize(frame["key"], sort=True)
        cell, shape = (
            pd.Index(slots).get_indexer(frame["slot"]) * len(keys) + pair,
            (len(slots), len(keys)),
        )
        shown, clicks, squares = (
            np.bincount(cell, frame[name], np.prod(shape)).reshape(shape)
            for name in ("rounds", f"sum {reward}", f"squares {reward}")
        )
        item, moved = np.zeros(len(keys), np.int64), np.count_nonzero(shown, axis=0) > 1
        item[pair] = frame["item"]
        shown, clicks, squares = shown[:, moved], clicks[:, moved], squares.sum(axis=0)[moved]
        # A round holds at most one click, so those of a well-liked item have less room to vary.
        n_rounds, n_clicks = shown.sum(axis=0), clicks.sum(axis=0) ** 2 / squares
        room = np.maximum(n_rounds - n_clicks, 0) / (n_rounds - 1)
        return Allocation(clicks, shown, squares * room, item[moved])
