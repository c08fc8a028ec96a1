"""Rows that were sent twice. An id that is nearly unique in its table names the row."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ...alerts import Alert
from ...database import session
from ...log.times import MINUTE, NO_TIME
from ...numerics.threads import side_by_side
from ...read.header import is_id, normal
from ...read.labels import combined, id_hashes
from ...read.table import Table
from ...read.times import resolution
from ...validation import some
from .table import TIME, LogTable, is_among, is_person, is_visit

RESENT_WITHIN = 60 * MINUTE
PROBED_ROWS = 2**16
_ROW_ID = re.compile(r"(impression|exposure|event|row|record)(id|uuid)|uuid|guid")
_DELIVERY_ID = re.compile(r"(event|row|record|message|insert|delivery)?(id|uuid|guid)")
_REPEATS = """
SELECT row, time - min(time) OVER copies AS wait, time = lag(time) OVER copies AS is_simultaneous
FROM sent
WINDOW copies AS (PARTITION BY id, content ORDER BY time, row)
QUALIFY row_number() OVER copies > 1
"""
_REUSES = """
SELECT count(*) - count(DISTINCT id), count(DISTINCT (id, time)) - count(DISTINCT id) FROM sent
"""

Times = Callable[[Table], np.ndarray]


@dataclass(frozen=True)
class Repeats:
    """The `rows` that have the id and the content of an earlier one.

    Attributes
    ----------
    wait, is_simultaneous
        How long after the first copy each came; and whether it has the very time of another.
    n_reuses, n_later
        How often an id comes again, whatever the content: at any time, and at a later one.
    """

    rows: np.ndarray
    wait: np.ndarray
    is_simultaneous: np.ndarray
    n_reuses: int
    n_later: int

    @classmethod
    def of(cls, table: Table, ids: Sequence[str], content: Sequence[str], times: Times) -> Repeats:
        """With no `ids`, the content is the id. A row with an empty id or no time repeats none."""

        def hashes(rows: Table, names: Sequence[str], empty: int) -> np.ndarray:
            each = (_hashes(rows, name) | np.uint64(empty) for name in names)
            return combined([np.ones(rows.n_rows, np.uint64), *each])

        def id_of(rows: Table) -> np.ndarray:
            return hashes(rows, ids, 0) if ids else hashes(rows, content, 1)

        # Sorting one number for each row finds the few rows that SQL needs to see.
        id_ = np.concatenate(side_by_side(id_of, [batch for _, batch in table.batches()]))
        ordered = np.sort(id_)
        reused = ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] != 0)]
        if not len(reused):
            return cls(np.arange(0), np.arange(0), np.zeros(0, bool), 0, 0)
        few = table.filter(is_reused := pd.Index(id_, copy=False).isin(reused))
        sent = {"row": np.flatnonzero(is_reused), "id": id_[is_reused], "time": times(few)}
        rows = pa.table(sent | {"content": hashes(few, content, 1)})
        with session(len(rows)) as database:
            database.register("sent", rows.filter(pa.array(sent["time"] != NO_TIME)))
            row, wait, is_same = map(np.asarray, database.execute(_REPEATS).fetchnumpy().values())
            return cls(row, wait, is_same, *database.execute(_REUSES).fetchall()[0])

    @property
    def simultaneous(self) -> np.ndarray:
        return self.rows[self.is_simultaneous]

    def resent(self, within: int) -> np.ndarray:
        """The id names the row if most of its reuses are copies that soon follow the first.

        The lines of an order share one too, so reuses at a later time are also judged apart.
        """
        is_soon = self.wait <= within
        if 2 * is_soon.sum() > self.n_reuses:
            return self.rows
        is_resent = 2 * np.count_nonzero(is_soon & (self.wait > 0)) > self.n_later
        return self.rows[self.wait > 0] if is_resent else self.rows[:0]

    def warn_of_the_rest(self, table: Table, name: str, is_dropped: np.ndarray) -> None:
        """Copies that come much later may be real, and were kept."""
        count = np.count_nonzero(~is_dropped[self.rows] & ~self.is_simultaneous)
        if is_id(name) and 2 * count > self.n_reuses and count > table.n_rows / 100:
            text = (
                f"{count:,} rows of {table.name} repeat an earlier one with the same {name!r}, at "
                "another time. All were counted. If they were sent twice, drop them."
            )
            table.ledger.alerts.append(Alert("repeated_rows", text))


def _hashes(rows: Table, name: str) -> np.ndarray:
    if name == TIME:
        return pd.util.hash_array(rows.column(TIME).to_numpy())
    return rows.map(name, id_hashes)


def is_nearly_unique(table: Table, name: str) -> bool:
    """By the first rows. Each may have been sent twice."""
    hashes = table.head(PROBED_ROWS).map(name, id_hashes)
    n_distinct, n_filled = len(pd.unique(hashes[hashes != 0])), np.count_nonzero(hashes)
    return n_distinct >= max(0.4 * n_filled, 1 if is_id(name) else 20)


def is_of_a_delivery(name: str) -> bool:
    """Whether a copy of a row may well get a new id in this column."""
    return _DELIVERY_ID.fullmatch(normal(name)) is not None


def no_times(table: Table) -> np.ndarray:
    return np.zeros(table.n_rows, np.int64)


def repeated_rounds(log: LogTable, has_list_rows: bool) -> np.ndarray:
    """Which rows count no more. Only an id proves a repeat: without one, the user is told."""
    table, roles, is_repeat = log.table, log.roles, np.zeros(log.table.n_rows, bool)
    if roles.count:
        return is_repeat
    head, user = table.head(PROBED_ROWS), [name for name in log.whose() if name in table.header]
    is_timed = log.clock is not None and log.clock.is_plausible
    times = log.times if is_timed else no_times
    named = filter(None, (*user, roles.action, roles.position, *roles.rewards))
    content = [n for n in named if n in table.header and not head.column(n).type.num_fields]
    free = [name for name in table.names if log.is_key(name) and not is_among(name, log.context)]

    ids = [name for name in free if _ROW_ID.fullmatch(normal(name))]
    request = [roles.request] if roles.request and (roles.position or has_list_rows) else []
    slot = [name for name in content if name == roles.position]
    for names in filter(None, [ids, request]):
        repeats = Repeats.of(table, [*names, *slot], content, times)
        is_repeat[repeats.simultaneous] = is_repeat[repeats.resent(RESENT_WITHIN)] = True
        repeats.warn_of_the_rest(table, names[0], is_repeat)
    ids = [*ids, *request]
    if is_timed and resolution(times(head)) < MINUTE and not request:
        proofs = [name for name in ids if not is_of_a_delivery(name)]
        others = [name for name in free if is_id(name) and name not in ids]
        for name in (n for n in others if not _is_visitor(n, log) and is_nearly_unique(table, n)):
            # It may yet name a device, which can be shown one item again, but not at once.
            repeats = Repeats.of(table, [name], [*content, *proofs], times)
            is_repeat[resent := repeats.resent(MINUTE)] = True
            repeats.warn_of_the_rest(table, name, is_repeat)
            ids += [name] if len(resent) else []

    count, columns = np.count_nonzero(is_repeat), some(list(dict.fromkeys([*ids, *content])))
    if 0 < count <= table.n_rows / 2:
        table.use({ids[0]: "row id"})
        table.ledger.notes.append(
            f"{count:,} rows repeat an earlier one in {columns}. They were taken to have been "
            "delivered twice, and count once."
        )
        return is_repeat
    if user and is_timed and not (request or count):
        columns = some([log.time or "", *content])
        rows = Repeats.of(table, [TIME, *user], content, times).rows
        time = times(table.filter(np.isin(np.arange(table.n_rows), rows))) if len(rows) else rows
        count = np.count_nonzero(time % MINUTE)  # A whole minute may be that of two by chance.
    text = (
        f"{count:,} of {table.n_rows:,} rows repeat an earlier one in {columns}. All were counted. "
        "If they were delivered twice, drop them, or name the id of each list (--request)."
    )
    if count > table.n_rows / 100:
        table.ledger.alerts.append(Alert("repeated_rows", text))
    elif count:
        table.ledger.notes.append(text)
    return np.zeros(table.n_rows, bool)


def _is_visitor(name: str, log: LogTable) -> bool:
    is_named = is_among(name, [*log.person, log.roles.cluster, *log.roles.by])
    return is_named or is_person(name) or is_visit(name)
