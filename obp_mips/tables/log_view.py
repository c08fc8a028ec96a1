"""The log before it is decoded."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from .faults import Faults
from .keys import Keys, distinct_rows
from .labels import as_text, is_text
from .read.header import normal
from .read.part import Chunk
from .read.table import Table
from .roles import Roles, slot_numbers
from .times import Clock, clock_of
from .users import Users
from .vectors import vector_length

# From the finest. Case and separators do not count.
TIME_NAMES = (  # noqa: SIM905
    "timestamp time_ms timestamp_ms event_timestamp event_time impression_time request_time time "
    "ts ts_ms datetime unix_time created_at logged_at shown_at served_at date event_date dt day"
).split()
THING = (
    "item|product|article|video|movie|sku|asin|ad|listing|content|news|doc|document|track|song|book"
    "|offer|post|job"
)
ITEM_ID = re.compile(rf"({THING})(id|code|key)?")
PERSON = re.compile(r"uid|(user|customer|visitor|member|account|client|person)(id)?")


@dataclass(frozen=True)
class LogView:
    """The log with its users, for the few things that must be known before it is decoded."""

    table: Table
    roles: Roles
    users: Users | None = None
    time: str | None = None  # As the user named it.
    person: tuple[str, ...] = ()  # Likewise.
    context: tuple[str, ...] = ()  # Likewise.

    @property
    def name(self) -> str:
        return self.table.name

    def varies_by_round(self, name: str) -> bool:
        """Whether a column tells one user's rounds apart."""
        own = [self.position, self.roles.request, self.clock and self.clock.column]
        return normal(name) in map(normal, filter(None, own))

    def whose(self, keys: Sequence[str]) -> list[str]:
        """The columns that name a user: one called so, or else a policy's keys, or the cluster."""
        cluster = [*filter(None, [self.roles.cluster])]
        shared = (
            n for n in self.table.header.names if all(n in p.header for p in self.table.parts)
        )
        named = [name for name in (*keys, *cluster, *shared) if PERSON.fullmatch(normal(name))][:1]
        return (
            list(self.person)
            or named
            or [name for name in keys if not self.varies_by_round(name)]
            or cluster
        )

    @cached_property
    def clock(self) -> Clock | None:
        """Of `time`, or of the likeliest column with a usual name."""
        if self.time is not None:
            return clock_of(self.table, self.time)
        clocks = []
        for name in (
            name for name in TIME_NAMES if name in self.table.header and self.is_key(name)
        ):
            with suppress(ValueError):  # Some file lacks it, say.
                clocks.append(clock_of(self.table, self.table.header.spelling(name)))
                if clocks[-1].is_plausible:
                    return clocks[-1]
        return next(iter(clocks), None)

    def needs_time(self, what: str) -> Clock:
        if self.clock is None:
            raise ValueError(
                f"{what} needs each round's time, but {self.name} has no column with a usual name "
                "such as 'timestamp'. Name it as `time`"
            )
        return self.clock

    @property
    def position(self) -> str | None:
        return self.roles.position

    def has(self, name: str) -> bool:
        return name in self.table.header or bool(self.users and name in self.users.header)

    def is_key(self, name: str) -> bool:
        return self.has(name) and normal(name) not in map(normal, self.roles.of_the_round)

    def is_declared(self, name: str) -> bool:
        """Whether it is known to describe the round, and not the item or the row."""
        of_users = [*self.users.header.names, *self.users.keys.names] if self.users else []
        named = map(normal, [*self.roles.columns, *self.person, *self.context, *of_users])
        return self.is_key(name) and (normal(name) in named or bool(PERSON.fullmatch(normal(name))))

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Faults of the join are left for the decoding to report."""
        users = self.users
        for chunk in self.table.chunks(users.needed(names) if users else names):
            yield users.join(chunk, names, Faults()) if users else chunk

    def vector_lengths(self, names: Sequence[str]) -> dict[str, int]:
        """From each column's first cells that are not empty."""
        lengths, unseen = dict.fromkeys(names, 0), set(names)
        for chunk in self.chunks(list(lengths)) if names else ():
            for name in list(unseen):
                column = chunk.columns[name]
                if (as_text(column) if is_text(column) else column).null_count < len(column):
                    lengths[name] = vector_length(column)
                    unseen.remove(name)
            if not unseen:
                break
        return lengths

    def keys(self, names: Sequence[str]) -> Keys:
        """Every combination of these columns that a round may have."""
        users = self.users
        if users is None or not any(name in users.header for name in names):
            return Keys.of_chunks(self.table, names)
        rows = pa.concat_tables(
            distinct_rows(pa.table({n: as_text(c.columns[n]) for n in names}))
            for c in self.chunks(names)
        )
        return Keys.of({name: rows[name].combine_chunks() for name in names}, self.table.is_label)

    def timed(
        self, names: Sequence[str], needs_time: bool
    ) -> Iterator[tuple[Chunk, np.ndarray | None]]:
        clock = self.clock if needs_time else None
        names = [*names, clock.column] if clock else names
        for chunk in self.chunks(list(dict.fromkeys(names))) if names else ():
            yield chunk, clock.read(chunk, Faults()) if clock else None

    @cached_property
    def slots(self) -> tuple[int, int]:
        """The first slot's position, and the number of slots."""
        assert self.position is not None
        low, high, faults = 1, 1, Faults()
        for chunk in self.chunks([self.position]):
            found = slot_numbers(chunk, self.position, faults)
            low, high = found.min(initial=low), found.max(initial=high)
        faults.raise_any()
        return int(low), int(high - low + 1)
