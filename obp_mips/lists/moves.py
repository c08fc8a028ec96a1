"""Items that one user was shown in several slots: each such move is an experiment on the slots.

Agarwal, Zaitsev, Wang, Li, Najork and Joachims (2019) call using them intervention harvesting.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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

    `columns` has rows of a pair, slot and segment, with the item and the number of rounds; and for
    reward j, the sum of its sizes as "sum j" and of their squares as "squares j". Only once it is
    `settled` are there at most `MAX_CELLS`, one for each. That is slow, so it waits.
    """

    columns: Mapping[str, np.ndarray]
    ceiling: float = 1.0

    @classmethod
    def of(cls, log: Log) -> Moves:
        assert log.user is not None and log.slot is not None
        columns = {
            "key": uniforms(log.user ^ log.action.astype(np.uint64), 0, "moves"),
            "slot": log.slot,
            "segment": np.zeros(len(log), np.int8) if log.segment is None else log.segment,
            "item": log.action,
            "rounds": np.ones(len(log)),
        }
        for j, reward in enumerate(log.all_rewards):
            columns |= {f"sum {j}": np.abs(reward), f"squares {j}": np.square(reward)}
        return cls(columns)._where(log.user != 0)

    def _where(self, is_kept: np.ndarray) -> Moves:
        return replace(self, columns={k: column[is_kept] for k, column in self.columns.items()})

    def __add__(self, other: Moves) -> Moves:
        ceiling = min(self.ceiling, other.ceiling)
        parts = [(part.columns, part.columns["key"] < ceiling) for part in (self, other)]
        columns = {k: np.concatenate([part[k][kept] for part, kept in parts]) for k in self.columns}
        both = Moves(columns, ceiling)
        return both.settled if len(columns["key"]) > 3 * MAX_CELLS // 2 else both

    @cached_property
    def settled(self) -> Moves:
        columns, ceiling = self.columns, self.ceiling
        if not len(columns["key"]):
            return Moves(columns, ceiling)
        cell, n_cells = combine([pd.factorize(columns[name])[0] for name in _CELL])
        first = representatives(cell, n_cells)
        if len(key := columns["key"][first]) > MAX_CELLS:
            ceiling = np.partition(key, MAX_CELLS)[MAX_CELLS]
        kept = np.flatnonzero(key < ceiling)
        merged = {
            name: column[first[kept]]
            if name in (*_CELL, "item")
            else np.bincount(cell, column)[kept]
            for name, column in columns.items()
        }
        return Moves(merged, ceiling)

    def within(self, segments: frozenset[str]) -> Moves:
        whole = self.settled
        return whole._where(pd.Index(whole.columns["segment"]).isin(segments))

    def allocation(self, slots: Sequence[int], reward: int) -> Allocation:
        """Of the pairs that moved and were clicked. Relevance drops out, given their total."""
        frame = pd.DataFrame(self.settled.columns, copy=False)
        frame = frame[frame["slot"].isin(slots)]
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
