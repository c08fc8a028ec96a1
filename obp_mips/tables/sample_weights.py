"""`sample_weight`: a log of which only some rows were kept, each standing for several rounds."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..alerts import Alert
from ..log import Log
from .faults import Faults
from .numbers import as_numbers
from .read.header import normal
from .read.part import Chunk
from .read.table import Table

MAX_WEIGHT = 1e9
_SUSPECT = re.compile(
    r".*(weights?|(sampl(e|ing)|keep)(rate|ratio|prob|probability|fraction))|w|wt|n|freq(uency)?"
    r"|(n|num|total)?(rows?|impressions?|imps|views?|shows?|events?)?(counts?|cnt)?"
)


@dataclass(frozen=True)
class SampleWeights:
    column: str
    most: float
    note: str

    @classmethod
    def read(cls, table: Table, column: str) -> SampleWeights:
        def of_chunk(chunk: Chunk, _: int) -> tuple[float, float, int, Faults]:
            weights = weights_in(chunk, column, faults := Faults())
            return weights.max(), weights.sum(), len(chunk), faults

        mosts, sums, sizes, faults = zip(
            (1, 0, 0, Faults()), *table.each([column], of_chunk), strict=True
        )
        sum(faults, Faults()).raise_any()
        note = (
            f"By column {column!r}, the log's {sum(sizes):,} rows stand for {sum(sums):,.0f} "
            "rounds. The intervals allow for the rounds that were not kept."
        )
        return cls(column, max(mosts), note)

    def weighted(self, log: Log, weights: np.ndarray) -> Log:
        """Thinning may have cut a list short, so it is a cluster whose slots are not pooled."""
        log = replace(log, request=None, slot=None)
        return log if self.most == 1 else replace(log, count=weights, most_count=self.most)


def weights_in(chunk: Chunk, column: str, faults: Faults) -> np.ndarray:
    weights = as_numbers(chunk.columns[column], chunk.decimal)
    is_bad = ~((weights >= 1 - 1e-6) & (weights <= MAX_WEIGHT))
    what = (
        "a `sample_weight` that is missing, negative or not from 1 to 1e9 (it is 1 over the "
        "row's chance of being kept)"
    )
    faults.note(chunk, is_bad, [column], what)
    return np.where(is_bad, 1, weights)


def alerts_for_unnamed(table: Table, unused: Sequence[str]) -> Iterator[Alert]:
    for name in (name for name in unused if _SUSPECT.fullmatch(normal(name))):
        parts = (part for part in (*table.parts[:1], *table.parts[1:][-1:]) if name in part.header)
        heads = filter(None, (next(part.chunks([name]), None) for part in parts))
        numbers = np.concatenate([[], *(as_numbers(c.columns[name], c.decimal) for c in heads)])
        if (
            len(numbers)
            and np.isfinite(numbers).mean() > 0.9
            and 0 <= np.nanmin(numbers) < np.nanmax(numbers)
        ):
            yield Alert(
                "unnamed_weight",
                f"Column {name!r} looks like a weight or a count, but each row was taken for one "
                "round. If the log was thinned or summed up, every figure here is wrong: name that "
                "column (--sample-weight, --count).",
            )
