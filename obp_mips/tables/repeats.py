"""Rows that at-least-once delivery has put in a log twice."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..alerts import Alert
from ..checks import some
from ..log.times import NO_TIME, SECOND
from .faults import Faults
from .labels import combined, id_hashes
from .log_view import LogView
from .read.derived import Sparse, amended
from .read.header import normal
from .read.part import Chunk
from .read.sources import Reader
from .read.table import Table

_ROW_ID = re.compile(r"(impression|exposure|event|row|record)(id|uuid)|uuid|guid")
#: Long chunks are first searched by one id in so many. A row and its repeat have the same.
LONG, ONE_IN = 2**17, 16


def without_repeats(log: LogView, has_list_rows: bool, reader: Reader) -> tuple[Table, int]:
    """And how many were left out. Only an id proves a repeat: without one, they are counted."""
    table, roles = log.table, log.roles
    clock = log.clock if log.clock and log.clock.is_plausible else None
    whole = [name for name in table.header.names if all(name in p.header for p in table.parts)]
    ids = [
        n for n in whole if _ROW_ID.fullmatch(normal(n)) and log.is_key(n) and n not in log.context
    ]
    ids += [roles.request] if roles.request and (roles.position or has_list_rows) else []
    user = [name for name in log.whose(()) if name in table.header]
    if roles.count or not (ids or (user and clock)):
        return table, 0
    named = [*ids, *user, roles.action, roles.position, *roles.rewards]
    names = [n for n in dict.fromkeys(filter(None, named)) if normal(n) in map(normal, whole)]
    columns = [*names, *([clock.column] if clock else ())]

    def marks(chunk: Chunk, one_in: int = 1) -> np.ndarray:
        """A hash of each row, or 0 if a second one like it may be chance."""
        time = clock.read(chunk, Faults()) if clock else np.ones(len(chunk), np.int64)
        first = id_hashes(chunk.columns[names[0]])
        is_sure = (first != 0) & (bool(ids) or (time % (60 * SECOND) != 0) & (time != NO_TIME))
        if one_in > 1:
            few = is_sure & (first % np.uint64(one_in) == 0)
            return marks(chunk.filter(few)) if few.any() else first[:0]
        plain = (cells for name in names[1:] if not (cells := chunk.columns[name]).type.num_fields)
        hashes = [first, pd.util.hash_array(time), *map(id_hashes, plain)]
        return combined([own | np.uint64(1) for own in hashes]) * is_sure

    if not _repeated(
        table.each(columns, lambda c, _: marks(c, ONE_IN if len(c) > LONG else 1))
    ).size:
        return table, 0
    parts, each = zip(*table.each(columns, lambda chunk, part: (part, marks(chunk))), strict=True)
    rows, n_rows = _repeated(each), sum(map(len, each))
    if ids and len(rows) <= n_rows / 2:
        table.use({ids[0]: "row id"})
        reader.notes.append(
            f"{len(rows):,} rows repeat an earlier one in {some(columns)}. They were taken to have "
            "been delivered twice, and count once."
        )
        sizes = np.bincount(parts, list(map(len, each)), len(table.parts)).astype(int).tolist()
        return amended(table, sizes, {}, Sparse(rows, np.ones(len(rows), bool))), len(rows)
    text = (
        f"{len(rows):,} of {n_rows:,} rows repeat an earlier one in {some(columns)}. All were "
        "counted. If they were delivered twice, drop them, or add a column such as 'impression_id'."
    )
    if len(rows) > n_rows / 100:
        reader.alerts.append(Alert("repeated_rows", text))
    else:
        reader.notes.append(text)
    return table, 0


def _repeated(marks: Sequence[np.ndarray]) -> np.ndarray:
    every = np.concatenate([np.empty(0, np.uint64), *marks])
    return np.flatnonzero(pd.Index(every).duplicated() & (every != 0))
