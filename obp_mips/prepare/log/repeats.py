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
        """Find the rows that repeat an earlier one in the columns `ids` and `content`.

        With no `ids`, the content is the id. A row with an empty id or no time repeats none.
        """

        def hashes(rows: Table, names: Sequence[str], if_empty: int) -> np.ndarray:
            columns = (_hashes(rows, name) | np.uint64(if_empty) for name in names)
            return combined([np.ones(rows.n_rows, np.uint64), *columns])

        def id_of(rows: Table) -> np.ndarray:
            return hashes(rows, ids, if_empty=0) if ids else hashes(rows, content, if_empty=1)

        # Sorting one number for each row finds the few rows that SQL needs to see.
        id_ = np.concatenate(side_by_side(id_of, [batch for _, batch in table.batches()]))
        ordered = np.sort(id_)
        reused = ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] != 0)]
        if not len(reused):
            return cls(np.arange(0), np.arange(0), np.zeros(0, bool), n_reuses=0, n_later=0)
        is_reused = pd.Index(id_, copy=False).isin(reused)
        suspects = table.filter(is_reused)
        sent = {"row": np.flatnonzero(is_reused), "id": id_[is_reused], "time": times(suspects)}
        rows = pa.table(sent | {"content": hashes(suspects, content, if_empty=1)})
        with session(len(rows)) as database:
            database.register("sent", rows.filter(pa.array(sent["time"] != NO_TIME)))
            copies = database.execute(_REPEATS).fetchnumpy()
            n_reuses, n_later = database.execute(_REUSES).fetchall()[0]
        row, wait, is_simultaneous = map(np.asarray, copies.values())
        return cls(row, wait, is_simultaneous, n_reuses, n_later)

    @property
    def simultaneous(self) -> np.ndarray:
        return self.rows[self.is_simultaneous]

    def resent(self, within: int) -> np.ndarray:
        """Return the rows that were sent again, or none if the id does not name a row.

        It names one if most of its reuses are copies that come `within` this time of the first.
        The lines of an order share an id too, so reuses at a later time are also judged apart.
        """
        is_soon = self.wait <= within
        if 2 * is_soon.sum() > self.n_reuses:
            return self.rows
        is_resent = 2 * np.count_nonzero(is_soon & (self.wait > 0)) > self.n_later
        return self.rows[self.wait > 0] if is_resent else self.rows[:0]

    def warn_of_the_rest(self, table: Table, name: str, is_dropped: np.ndarray) -> None:
        """Warn if many copies were kept, because they came so much later that they may be real."""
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
    """Whether a column is unique in the first rows, allowing for each to have been sent twice."""
    hashes = table.head(PROBED_ROWS).map(name, id_hashes)
    n_distinct, n_filled = len(pd.unique(hashes[hashes != 0])), np.count_nonzero(hashes)
    return n_distinct >= max(0.4 * n_filled, 1 if is_id(name) else 20)


def is_of_a_delivery(name: str) -> bool:
    """Whether a copy of a row may well get a new id in this column."""
    return _DELIVERY_ID.fullmatch(normal(name)) is not None


def no_times(table: Table) -> np.ndarray:
    return np.zeros(table.n_rows, np.int64)


def repeated_rounds(log: LogTable, has_list_rows: bool) -> np.ndarray:
    """Return a mask of the log's rows that were delivered twice, and are to be dropped.

    Only an id proves a repeat. Without one, all rows are kept and the user is told.
    """
    table, roles = log.table, log.roles
    if roles.count:
        return np.zeros(table.n_rows, bool)
    head = table.head(PROBED_ROWS)
    user = [name for name in log.user_id_columns() if name in table.header]
    names = filter(None, (*user, roles.action, roles.position, *roles.rewards))
    content = [n for n in names if n in table.header and not head.column(n).type.num_fields]
    request = [roles.request] if roles.request and (roles.position or has_list_rows) else []
    is_repeat, ids = _repeats_by_id(log, content, request)

    count = np.count_nonzero(is_repeat)
    columns = some(list(dict.fromkeys([*ids, *content])))
    if 0 < count <= table.n_rows / 2:
        table.use({ids[0]: "row id"})
        table.ledger.notes.append(
            f"{count:,} rows repeat an earlier one in {columns}. They were taken to have been "
            "delivered twice, and count once."
        )
        return is_repeat
    if user and log.has_plausible_times and not (request or count):
        count = _n_repeats_by_time(log, user, content)
        columns = some([log.time or "", *content])
    text = (
        f"{count:,} of {table.n_rows:,} rows repeat an earlier one in {columns}. All were counted. "
        "If they were delivered twice, drop them, or name the id of each list (--request)."
    )
    if count > table.n_rows / 100:
        table.ledger.alerts.append(Alert("repeated_rows", text))
    elif count:
        table.ledger.notes.append(text)
    return np.zeros(table.n_rows, bool)


def _repeats_by_id(
    log: LogTable, content: list[str], request: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the rows that repeat an id and their `content`, and those ids' columns."""
    table = log.table
    is_repeat = np.zeros(table.n_rows, bool)
    times = log.times if log.has_plausible_times else no_times
    free = [name for name in table.names if log.is_key(name) and not is_among(name, log.context)]

    ids = [name for name in free if _ROW_ID.fullmatch(normal(name))]
    slot = [name for name in content if name == log.position]
    for names in filter(None, [ids, request]):
        repeats = Repeats.of(table, [*names, *slot], content, times)
        is_repeat[repeats.simultaneous] = True
        is_repeat[repeats.resent(RESENT_WITHIN)] = True
        repeats.warn_of_the_rest(table, names[0], is_repeat)
    ids = [*ids, *request]
    has_seconds = log.has_plausible_times and resolution(times(table.head(PROBED_ROWS))) < MINUTE
    if request or not has_seconds:
        return is_repeat, ids

    proofs = [name for name in ids if not is_of_a_delivery(name)]
    other_ids = [name for name in free if is_id(name) and name not in ids]
    for name in other_ids:
        if _is_visitor(name, log) or not is_nearly_unique(table, name):
            continue
        # It may yet name a device, which can be shown one item again, but not at once.
        repeats = Repeats.of(table, [name], [*content, *proofs], times)
        resent = repeats.resent(MINUTE)
        is_repeat[resent] = True
        repeats.warn_of_the_rest(table, name, is_repeat)
        if len(resent):
            ids.append(name)
    return is_repeat, ids


def _n_repeats_by_time(log: LogTable, user: list[str], content: list[str]) -> int:
    """Count the rows that have the time, the user and the `content` of an earlier one."""
    rows = Repeats.of(log.table, [TIME, *user], content, log.times).rows
    if not len(rows):
        return 0
    time = log.times(log.table.filter(np.isin(np.arange(log.table.n_rows), rows)))
    return int(np.count_nonzero(time % MINUTE))  # Two rows may share a whole minute by chance.


def _is_visitor(name: str, log: LogTable) -> bool:
    is_named = is_among(name, [*log.person, log.roles.cluster, *log.roles.by])
    return is_named or is_person(name) or is_visit(name)
