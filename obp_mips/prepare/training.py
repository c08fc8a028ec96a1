"""What a learned policy's tables say of the rounds that trained it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from ..log import Log
from ..tables.columns import TRAINING
from ..tables.labels import as_text
from ..tables.table import Table
from .items import Items

N_REMEMBERED = 64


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
        few = rewarded.take(rewarded.sample(N_REMEMBERED))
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

    def rounds(self, items: Items) -> tuple[np.ndarray, np.ndarray]:
        """As `KeyedPolicy.trained_on`."""
        return np.array(self.numbers), items.ids.find(pa.array(self.items, pa.string()))
