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

    A cell is a pair, a slot and a segment. Each row of `columns` has a cell, its item and its
    number of rounds. For reward j, "sum j" is the sum of its absolute values, and "squares j" of
    its squares. A cell may have several rows until the moves are `settled`, which is slow and so is
    put off.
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
        keep, keep_other = self.columns["key"] < ceiling, other.columns["key"] < ceiling
        columns = {
            name: np.concatenate([column[keep], other.columns[name][keep_other]])
            for name, column in self.columns.items()
        }
        both = Moves(columns, ceiling)
        return both.settled if len(columns["key"]) > 3 * MAX_CELLS // 2 else both

    @cached_property
    def settled(self) -> Moves:
        """The moves with one row for each cell, and at most `MAX_CELLS` of them."""
        columns, ceiling = self.columns, self.ceiling
        if not len(columns["key"]):
            return Moves(columns, ceiling)
        cell, n_cells = combine([pd.factorize(columns[name])[0] for name in _CELL])
        first = representatives(cell, n_cells)
        key = columns["key"][first]
        if len(key) > MAX_CELLS:
            ceiling = np.partition(key, MAX_CELLS)[MAX_CELLS]
        kept = np.flatnonzero(key < ceiling)
        merged = {}
        for name, column in columns.items():
            if name in (*_CELL, "item"):
                merged[name] = column[first[kept]]
            else:
                merged[name] = np.bincount(cell, column)[kept]
        return Moves(merged, ceiling)

    def within(self, segments: frozenset[str]) -> Moves:
        settled = self.settled
        return settled._where(pd.Index(settled.columns["segment"]).isin(segments))

    def allocation(self, slots: Sequence[int], reward: int) -> Allocation:
        """Return where the clicks fell, for the pairs that moved and were clicked.

        Given a pair's total of clicks, its relevance drops out.
        """
        frame = pd.DataFrame(self.settled.columns, copy=False)
        frame = frame[frame["slot"].isin(slots)]
        frame = frame[frame["key"].isin(frame["key"][frame[f"sum {reward}"] > 0])]
        pair, keys = pd.factorize(frame["key"], sort=True)
        shape = len(slots), len(keys)
        cell = pd.Index(slots).get_indexer(frame["slot"]) * len(keys) + pair
        shown, clicks, squares = (
            np.bincount(cell, frame[name], np.prod(shape)).reshape(shape)
            for name in ("rounds", f"sum {reward}", f"squares {reward}")
        )
        item = np.zeros(len(keys), np.int64)
        item[pair] = frame["item"]
        moved = np.count_nonzero(shown, axis=0) > 1
        shown, clicks, squares = shown[:, moved], clicks[:, moved], squares.sum(axis=0)[moved]
        # A round holds at most one click, so those of a well-liked item have less room to vary.
        n_rounds = shown.sum(axis=0)
        n_clicks = clicks.sum(axis=0) ** 2 / squares
        room = np.maximum(n_rounds - n_clicks, 0) / (n_rounds - 1)
        return Allocation(clicks, shown, squares * room, item[moved])
