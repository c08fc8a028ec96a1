"""A table of events beside the log, in DuckDB: which rounds are nearest to each event?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...log.times import DAY, END_OF_TIME, SECOND
from ...read.labels import as_text, id_hashes, is_numeric
from ...read.table import Table
from ...read.times import resolution
from ..log.repeats import no_times
from ..log.table import LogTable, is_among, is_person, is_visit
from .columns import EventTable

_NEAREST = """
WITH shown AS (
    SELECT {key}, time, max(row) AS round, count(*) > 1 AS is_tied,
        count(*) OVER (PARTITION BY {key}) > 1 AS has_others
    FROM rounds SEMI JOIN asked USING ({key}) GROUP BY {key}, time),
preceded AS (
    SELECT asked.*, round, is_tied, has_others, shown.time AS shown_at
    FROM (SELECT *, time AS happened FROM asked) asked ASOF LEFT JOIN shown USING ({key}, time))
SELECT preceded.row AS event,
    coalesce(preceded.round, -1) AS round, coalesce(happened - shown_at, {never}) AS delay,
    coalesce(shown.round, -1) AS next, coalesce(shown.time - happened, {never}) AS lead,
    coalesce(preceded.is_tied, shown.is_tied, false) AS is_tied,
    coalesce(preceded.has_others, shown.has_others, false) AS has_others
FROM preceded ASOF LEFT JOIN shown ON {equal} AND happened < shown.time
"""
_UUID = r"^\{?(\w{8})-?(\w{4})-?(\w{4})-?(\w{4})-?(\w{12})\}?$"


@dataclass(frozen=True)
class Join:
    """A table of events and the log, ready to be queried together.

    The SQL table `rounds` and the frame `events` have each row's number, time and ids' hashes.
    An event that has only its day, say, is given the end of that day, so that it may follow any
    round in it.

    Attributes
    ----------
    columns
        The name in SQL of each column that the two tables share.
    log_unit, event_unit
        The resolutions of their times.
    """

    database: Any
    source: EventTable
    log: LogTable
    events: pd.DataFrame
    columns: dict[str, str]
    log_unit: int
    event_unit: int

    @classmethod
    def load(cls, database: Any, source: EventTable, log: LogTable) -> Join:
        table = source.table
        time, log_times = no_times(table), no_times
        event_unit = log_unit = 1
        if source.clock and log.clock:
            time = source.clock.checked(table)
            log_times = partial(log.times, is_needed=True)
            event_unit = resolution(time)
            log_unit = DAY  # Each batch below may show it to be finer.
            # A date with no zone is in the zone of the other table.
            if event_unit == DAY and source.clock.zone is None:
                time = replace(source.clock, local_zone=log.clock.zone).checked(table)
            if log.clock.zone is None and resolution(log.times(log.table.head(1000))) == DAY:
                log_times = replace(log.clock, local_zone=source.clock.zone).checked

        columns = {name: f"id{j}" for j, name in enumerate(source.exact)}
        words = [name for name in columns if _has_words(table, name) or _has_words(log.table, name)]

        def hashed(rows: Table, first: int, time: np.ndarray) -> dict[str, np.ndarray]:
            rows.check_ids(list(columns))
            cells = {"row": first + np.arange(rows.n_rows), "time": time}
            for name, key in columns.items():
                cells[key] = rows.map(name, partial(id_hashes, is_label=table.is_label(name)))
            return cells | {f"{columns[name]}_folded": rows.map(name, _folded) for name in words}

        for first, batch in log.table.batches():
            shown_at = log_times(batch)
            log_unit = min(log_unit, resolution(shown_at))
            database.register("batch", _with_nulls(hashed(batch, first, shown_at)))
            statement = "INSERT INTO rounds" if first else "CREATE TEMP TABLE rounds AS"
            database.execute(f"{statement} SELECT * FROM batch").fetchall()
        events = pd.DataFrame(hashed(table, 0, time + event_unit - 1))
        join = cls(database, source, log, events, columns, log_unit=log_unit, event_unit=event_unit)
        for name in words:  # Letter case counts only if it tells two of the log's ids apart.
            key = columns[name]
            query = f"SELECT count(DISTINCT {key}) = count(DISTINCT {key}_folded) FROM rounds"
            if join.first_row(query)[0]:
                columns[name] += "_folded"
        return join

    def with_ids(self, name: str, rows: np.ndarray, cells: pa.Array) -> Join:
        """Return a join in which the events in `rows` have the `cells` in the column `name`."""
        key = self.columns[name]
        hashes = self.events[key].to_numpy().copy()
        hashes[rows] = _folded(cells) if key.endswith("_folded") else id_hashes(cells)
        return replace(self, events=self.events.assign(**{key: hashes}))

    def first_row(self, query: str) -> tuple:
        return self.database.execute(query).fetchall()[0]

    def frame(self, query: str) -> pd.DataFrame:
        return pd.DataFrame(self.database.execute(query).fetchnumpy())

    def ask(self, names: Sequence[str], rows: np.ndarray) -> str:
        """Put the events in `rows` in the SQL table `asked`, and return its key columns as SQL."""
        keys = [self.columns[name] for name in names]
        cells = {key: self.events[key].to_numpy()[rows] for key in ("row", "time", *keys)}
        self.database.register("asked", _with_nulls(cells))
        return ", ".join(keys)

    @property
    def window(self) -> int:
        """The longest delay that counts as a match, with slack for times that were rounded."""
        log_slack = self.log_unit - 1 if self.log_unit > SECOND else 0
        return (self.source.within or END_OF_TIME // 2) + log_slack + self.event_unit - 1

    def nearest(self, names: Sequence[str], rows: np.ndarray) -> pd.DataFrame:
        """For each event in `rows`, find the last `round` before it and the `next` after it.

        Both must have the event's values in the columns `names`.
        """
        key = self.ask(names, rows)
        equal = " AND ".join(f"preceded.{name} = shown.{name}" for name in key.split(", "))
        return self.frame(_NEAREST.format(key=key, equal=equal, never=END_OF_TIME))

    def has(self, name: str) -> np.ndarray:
        """Return a mask of the events whose cell in this column is not empty."""
        return self.events[self.columns[name]].to_numpy() != 0

    def is_logged(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Return a mask of the events in `rows` whose value in this column some round has too."""
        query = f"SELECT row FROM asked SEMI JOIN rounds USING ({self.ask([name], rows)})"
        return np.isin(np.arange(len(rows)), self.frame(query)["row"])

    @cached_property
    def names_a_request(self) -> dict[str, bool]:
        """For each id column, whether its values name single requests, and not users or visits.

        The column with the most distinct values comes first.
        """
        log = self.log
        moment = "time" if self.source.clock else "row"
        n_values, is_request = {}, {}
        for name in self.source.ids:
            key = self.columns[name]
            n_values[name], n_moments = self.first_row(
                f"SELECT count(DISTINCT {key}), count(DISTINCT ({key}, {moment})) FROM rounds "
                f"WHERE {key} IS NOT NULL"
            )
            is_visitor = is_person(name) or is_visit(name)
            is_visitor |= is_among(name, [*log.user_id_columns(), log.roles.cluster])
            is_of_a_moment = n_moments <= 1.01 * n_values[name] and not is_visitor
            is_request[name] = is_of_a_moment or is_among(name, [log.roles.request])
        by_specificity = sorted(n_values, key=n_values.__getitem__, reverse=True)
        return {name: is_request[name] for name in by_specificity}


def _has_words(table: Table, name: str) -> bool:
    head = table.head(100)
    return not table.is_label(name) and bool(np.isnan(head.numbers(name)).any())


def _folded(cells: pa.Array) -> np.ndarray:
    """Hash ids without regard to letter case, or to the dashes in a UUID."""
    if not is_numeric(cells):
        cells = pc.ascii_lower(pc.replace_substring_regex(as_text(cells), _UUID, r"\1\2\3\4\5"))
    return id_hashes(cells)


def _with_nulls(cells: dict[str, np.ndarray]) -> pa.Table:
    """Return the cells as a table in which an empty id, whose hash is 0, is null."""
    masks = {name: values == 0 for name, values in cells.items() if name.startswith("id")}
    columns = {name: pa.array(values, mask=masks.get(name)) for name, values in cells.items()}
    return pa.table(columns)
