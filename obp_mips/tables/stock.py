"""`available_from` and `available_until`: when each item of the item table could be shown."""

from __future__ import annotations

import numpy as np
import pyarrow.compute as pc

from ..log.times import END_OF_TIME, NO_TIME
from .faults import Faults
from .labels import as_text, mask
from .read.table import Table
from .times import Clock
from .whole import WholeTable

COLUMNS = ("available_from", "available_until")
#: As databases write it.
_NO_LIMIT = r"^([3-9]\d|2[2-9]|0\d|1[0-8])\d\d[-/]|^1900-01-01|^1970-01-01|^99991231$"


def read_spans(source: Table, table: WholeTable) -> tuple[np.ndarray, np.ndarray]:
    """Each item's first time, and the first at which it is gone. An empty cell sets no limit."""
    first, end = np.full(table.n_rows, NO_TIME), np.full(table.n_rows, END_OF_TIME)
    names = [source.header.spelling(name) for name in COLUMNS if name in source.header]
    for name, times in zip(COLUMNS, (first, end), strict=True):
        if name in source.header:
            name, faults = source.header.spelling(name), Faults()
            is_given = mask(
                pc.invert(pc.match_substring_regex(as_text(table.column(name)), _NO_LIMIT))
            )
            chunks = [c for c in table.filtered(is_given) if len(c)]
            clock = Clock.of(name, (chunk.columns[name] for chunk in chunks))
            times[is_given] = np.concatenate([times[:0], *(clock.read(c, faults) for c in chunks)])
            faults.raise_any()
    table.refuse(end < first, names, "an item that is available until before it is available")
    return first, end
