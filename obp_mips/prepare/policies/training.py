"""What a learned policy's tables say of the rounds that trained it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ...log import Log
from ...read.columns import TRAINING
from ...read.labels import as_text
from ...read.table import Table
from ...read.times import Clock
from ..items.catalogue import Items

N_REMEMBERED = 64
TRAINED_UNTIL = "trained_until"  # A column, because a copy in CSV loses the metadata.


@dataclass(frozen=True)
class Training:
    """The rounds that trained a policy. `until` is when they end, if they had times.

    A log without times is recognized by a few rewarded rounds: their `numbers` and `items`. They
    are the first to be in any sample of a log that starts with the same rows.
    """

    until: int | None
    numbers: list[int]
    items: list[str]

    @classmethod
    def of(cls, log: Log, items: Items, until: int | None) -> Training:
        rewarded = log.take(np.flatnonzero(log.reward))
        sample = rewarded.take(rewarded.sample(N_REMEMBERED))
        labels = as_text(items.labels.take(sample.action)).to_pylist()
        return cls(until, np.asarray(sample.number).tolist(), labels)

    @classmethod
    def read(cls, table: Table) -> Training | None:
        table.use({TRAINED_UNTIL: "end of training"})
        stamp = next(filter(None, (part.header.training for part in table.parts)), None)
        if stamp is None and TRAINED_UNTIL in table.header:
            return cls(int(Clock.of(table, TRAINED_UNTIL).checked(table).max()), [], [])
        try:
            return cls(**json.loads(stamp)) if stamp else None
        except (ValueError, TypeError):
            raise ValueError(f"{table.name} has damaged metadata, under {TRAINING!r}") from None

    @property
    def stamp(self) -> Mapping[str, str]:
        return {TRAINING: json.dumps(asdict(self))}

    def recorded_in(self, columns: Mapping[str, Any]) -> pa.Table:
        """Return a table of these columns, from which `read` can recover this record."""
        table = pa.table(columns, metadata=self.stamp)
        if self.until is None:
            return table
        until = pa.scalar(self.until, pa.timestamp("us", "UTC"))
        return table.append_column(TRAINED_UNTIL, pa.repeat(until, len(table)))

    def rounds(self, items: Items) -> tuple[np.ndarray, np.ndarray]:
        """Return the remembered rounds' numbers and item codes, for `KeyedPolicy.trained_on`."""
        return np.array(self.numbers), items.ids.find(pa.array(self.items, pa.string()))
