"""What a learned policy's tables say of the rounds that trained it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from ..log import Log
from .items import Items
from .labels import as_text
from .read.part import TRAINING
from .read.table import Table

N_WITNESSES, MIN_WITNESSES = 64, 10


@dataclass(frozen=True)
class Training:
    """`until` is when its rounds end, if they had times.

    A log without times is recognized by a few rewarded rounds: their `numbers` and `items`. They
    are the first to be in any sample of a log that starts with the same rows.
    """

    until: int | None
    numbers: list[int]
    items: list[str]

    @classmethod
    def of(cls, log: Log, items: Items, until: int | None) -> Training:
        rewarded = log.take(np.flatnonzero(log.reward))
        few = rewarded.take(rewarded.sample(N_WITNESSES))
        labels = as_text(items.labels.take(few.action)).to_pylist()
        return cls(until, np.asarray(few.number).tolist(), labels)

    @classmethod
    def read(cls, table: Table) -> Training | None:
        stamp = next(filter(None, (part.header.training for part in table.parts)), None)
        try:
            return cls(**json.loads(stamp)) if stamp else None
        except (ValueError, TypeError):
            raise ValueError(f"{table.name} has damaged metadata, under {TRAINING!r}") from None

    @property
    def stamp(self) -> Mapping[str, str]:
        return {TRAINING: json.dumps(asdict(self))}

    def witnesses(self, items: Items) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.numbers), items.ids.find(pa.array(self.items, pa.string()))


def holds(log: Log, numbers: np.ndarray, actions: np.ndarray) -> bool:
    """Whether nearly all of the witnesses that are among these rounds are as they were."""
    _, rows, own = np.intersect1d(log.number, numbers, return_indices=True)
    is_rewarded = np.any([reward[rows] != 0 for reward in log.all_rewards], axis=0)
    agrees = (log.action[rows] == actions[own]) & is_rewarded
    return len(rows) >= MIN_WITNESSES and agrees.mean() >= 0.9
