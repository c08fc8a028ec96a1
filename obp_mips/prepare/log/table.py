"""The log as a table with a row for each round, and what the other tables need to know of it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from ...log.times import DAY, HOUR, NO_TIME
from ...read.header import normal
from ...read.spool import Spool
from ...read.table import Part, Table
from ...read.times import Clock, resolution
from .roles import Roles, slot_numbers, unit_hashes

# From the finest. Case and separators do not count.
TIME_NAMES = (  # noqa: SIM905
    "timestamp time_ms timestamp_ms event_timestamp event_time impression_time request_time time "
    "ts ts_ms datetime unix_time created_at logged_at shown_at served_at date event_date dt day"
).split()
ITEM_WORDS = (
    "item|product|article|video|movie|sku|asin|ad|listing|content|news|doc|document|track|song|book"
    "|offer|post|job"
)
ITEM_ID = re.compile(rf"({ITEM_WORDS})(id|code|key)?")
PERSON = re.compile(r"uid|(user|customer|visitor|member|account|client|person)(id)?")
MOMENT = re.compile(r".*(time|stamp|date|ts|at|ms|utc)")
TIME = "(time)"  # The column of times, once they are read.
MIN_SHARE_AT_0 = 0.05  # Of the rows at position 1. Fewer at position 0 are strays.


@dataclass(frozen=True)
class LogTable:
    """The log's table, with the roles of its columns.

    `person` and `context` are columns that the user named. The `user_keys` join it to the users'
    table, which gives it the `user_columns`.
    """

    table: Table
    roles: Roles
    clock: Clock | None = None
    person: tuple[str, ...] = ()
    context: tuple[str, ...] = ()
    user_keys: tuple[str, ...] = ()
    user_columns: tuple[str, ...] = ()
    names_its_time: bool = False

    @property
    def name(self) -> str:
        return self.table.name

    @property
    def position(self) -> str | None:
        return self.roles.position

    @property
    def time(self) -> str | None:
        return self.clock.column if self.clock else None

    @property
    def has_plausible_times(self) -> bool:
        return self.clock is not None and self.clock.is_plausible

    def is_key(self, name: str) -> bool:
        """Whether the log has this column, and its value was known before the item was chosen."""
        return name in self.table.header and not is_among(name, self.roles.of_the_round)

    def is_declared(self, name: str) -> bool:
        """Whether the user, or its name, says that this column describes the user or request."""
        of_users = [*self.person, *self.user_keys, *self.user_columns]
        declared = [*self.roles.columns, *self.context, *of_users]
        return self.is_key(name) and (is_among(name, declared) or is_person(name))

    def varies_by_round(self, name: str) -> bool:
        """Whether a column tells one user's rounds apart."""
        return is_among(name, [self.position, self.roles.request, self.time])

    def user_id_columns(self, keys: Sequence[str] = ()) -> list[str]:
        """Return the columns that name the user.

        They are those that the user named; or else one with a name such as 'user_id'; or else a
        policy's `keys`; or else the cluster.
        """
        cluster = [self.roles.cluster] if self.roles.cluster else []
        user_ids = [name for name in (*keys, *cluster, *self.table.names) if is_person(name)]
        steady_keys = [name for name in keys if not self.varies_by_round(name)]
        return list(self.person) or user_ids[:1] or steady_keys or cluster

    def timed(self, named: str | None, spool: Spool) -> LogTable:
        """Return the log with its clock, and a column `TIME` that is parsed on first use."""
        clock = self._found_clock() if named is None else Clock.of(self.table, named)
        if clock is None:
            return self

        def with_time(part: Part) -> Part:
            read = spool.once(lambda: pa.array(clock.of_part(part)))
            return part.with_columns({TIME: read}, is_listed=False)

        table = replace(self.table, parts=list(map(with_time, self.table.parts)))
        return replace(self, table=table, clock=clock, names_its_time=bool(named))

    def _found_clock(self) -> Clock | None:
        """Find the likeliest time column with a usual name or, if it has only days, a finer one."""
        usual = list(self._clocks(name for name in TIME_NAMES if name in self.table.header))
        clock = next((clock for clock in usual if clock.is_plausible), None)
        if clock is None:
            return usual[0] if usual else None
        if resolution(clock.times(self.table.head(1000))) < DAY:
            return clock
        sample = evenly_sampled(self.table, 1000)
        for finer in self._clocks(n for n in self.table.names if MOMENT.fullmatch(normal(n))):
            # The day may be a local one. A nightly load has one time of day.
            hours = (finer.times(sample) - clock.times(sample)) / HOUR
            if np.abs(hours - 12).max() < 26 and hours.std() > 2:
                return finer
        return clock

    def _clocks(self, names: Iterator[str]) -> Iterator[Clock]:
        for name in filter(self.is_key, names):
            with suppress(ValueError):  # Some file lacks it, say.
                yield Clock.of(self.table, self.table.header.spelling(name))

    def require_clock(self, what: str) -> Clock:
        """Return the clock, or raise an error which says that `what` needs one."""
        if self.clock is None:
            raise ValueError(
                f"{what} needs each round's time, but {self.name} has no column with a usual name "
                "such as 'timestamp'. Name it as `time`"
            )
        return self.clock

    def times(self, rows: Table, is_needed: bool = False) -> np.ndarray:
        """Return the times of some of its rows. If `is_needed`, a row with none is an error."""
        time = rows.map(TIME, lambda cells: np.asarray(cells, np.int64))
        if is_needed and self.clock and (time == NO_TIME).any():
            self.clock.checked(rows)
        return time

    @cached_property
    def slot_counts(self) -> np.ndarray:
        """The number of rounds at each position, from 0 to at least 1."""
        slots = (slot_numbers(batch, self.position or "") for _, batch in self.table.batches())
        return np.bincount(np.concatenate([np.empty(0, np.int16), *slots]), minlength=2)

    @property
    def slots(self) -> range:
        counts = self.slot_counts
        return range(0 if counts[0] > MIN_SHARE_AT_0 * counts[1] else 1, len(counts))

    @cached_property
    def requests(self) -> np.ndarray:
        """Every round's request, numbered from 0."""
        if self.roles.request is not None:
            return pd.factorize(unit_hashes(self.table, [self.roles.request]))[0].astype(np.int32)
        return np.cumsum(self.table.numbers(self.roles.place or "") == 0, dtype=np.int32) - 1

    def last_slots(self) -> np.ndarray | None:
        """Return the last slot of each round's list, or None if all lists are equally long."""
        if len(set(self.slot_counts) - {0}) <= 1:
            return None
        slot = pd.Series(slot_numbers(self.table, self.position or ""))
        return slot.groupby(self.requests).max().to_numpy()[self.requests]

    def with_column(self, name: str, rows: np.ndarray, values: np.ndarray) -> LogTable:
        """Return the log with a new column, which has `values` in these `rows` and 0 elsewhere."""

        def column(first: int, n_rows: int) -> pa.Array:
            within = slice(*rows.searchsorted([first, first + n_rows]))
            cells = np.zeros(n_rows)
            cells[rows[within] - first] = values[within]
            return pa.array(cells)

        return self.with_lazy_column(name, column)

    def with_lazy_column(
        self, name: str, column: Callable[[int, int], pa.Array], is_listed: bool = True
    ) -> LogTable:
        """Return the log with a new column, which `column(first_row, n_rows)` makes on demand."""
        parts = [
            part.with_columns({name: partial(column, first, part.n_rows)}, is_listed=is_listed)
            for part, first in zip(self.table.parts, self.table.starts, strict=False)
        ]
        return replace(self, table=replace(self.table, parts=parts))


def evenly_sampled(table: Table, max_rows: int) -> Table:
    """Return at most `max_rows` of the table's rows, at equal steps."""
    return table.filter(np.arange(table.n_rows) % (1 + table.n_rows // max_rows) == 0)


def is_person(name: str) -> bool:
    return PERSON.fullmatch(normal(name)) is not None


def is_visit(name: str) -> bool:
    return re.search("session|visit", normal(name)) is not None


def is_among(name: str, names: Sequence[str | None]) -> bool:
    return any(normal(name) == normal(other) for other in names if other)
