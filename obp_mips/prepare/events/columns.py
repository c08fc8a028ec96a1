"""Which columns of an event table hold its ids, its time and its value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...log.times import DAY, duration
from ...read.header import is_id, is_index, normal
from ...read.labels import id_hashes, is_numeric
from ...read.sources import Reader
from ...read.table import Table
from ...read.times import Clock
from ...validation import some
from ..log.table import ITEM_ID, MOMENT, TIME_NAMES, LogTable, is_among, is_person
from .options import Events

_LINK = re.compile(r".*(session|request|impression|visit|query|uuid|guid|token|key)")
_ROW_NUMBERS = ("id", "event_id", "row_id")


@dataclass(frozen=True)
class EventTable:
    """The table of events behind one reward, with the roles of its columns.

    Attributes
    ----------
    ids, item, slot
        The columns that it shares with the log. The `ids` name a user, a request or the like.
    exact
        All of those columns. In a clean export, an event and its round agree in each.
    is_stated
        Whether the user named them. No other way to match is then tried.
    """

    reward: str
    table: Table
    ids: tuple[str, ...]
    item: str | None
    slot: str | None
    exact: tuple[str, ...]
    is_stated: bool
    clock: Clock | None
    within: int
    value: str | None
    filters: tuple[str, ...]

    @classmethod
    def open(cls, reward: str, events: Events, log: LogTable, reader: Reader) -> EventTable:
        action = log.roles.action
        filters = tuple(events.where or {})
        expected = [action, *log.table.header.names]
        table = reader.open(events.table, f"events[{reward!r}]", expected, is_held=False)
        table.require([*filter(None, [events.value]), *filters])
        table = _with_the_logs_item_id(table, log)

        if events.within or events.time:
            log.require_clock(f"`events[{reward!r}]`")
        clock = _clock(table, events.time, log) if log.clock else None
        if events.within and clock is None:
            raise ValueError(
                f"`within` needs each event's time, but {table.name} has no column with a usual "
                "name such as 'timestamp' that holds times. Name it as `time` in `Events`"
            )
        used = {clock.column: "time"} if clock else {}
        if events.value:
            used[events.value] = "value"
        on = [events.on] if isinstance(events.on, str) else events.on
        exact = tuple(on or _shared_ids(table, log, list(used)))
        for either in (table, log.table):
            either.require(exact)
            either.use(dict.fromkeys(exact, "id"))
        table.use(used | dict.fromkeys(filters, "filter"))

        item = next((name for name in exact if is_among(name, [action])), None)
        slot = next((name for name in exact if is_among(name, [log.position])), None)
        return cls(
            reward=reward,
            table=table,
            ids=tuple(name for name in exact if name not in (item, slot)),
            item=item,
            slot=slot,
            exact=exact,
            is_stated=bool(on),
            clock=clock,
            within=duration(events.within),
            value=events.value,
            filters=filters,
        )

    @property
    def time(self) -> str | None:
        return self.clock.column if self.clock else None

    def other_columns(self) -> list[str]:
        """Return the columns with no role, but for any second time, such as that of arrival."""
        used = [*self.exact, self.value, self.time]
        names = [name for name in self.table.names if not is_among(name, used)]
        return [name for name in names if not (self.clock and _is_of_arrival(self, name))]


def _with_the_logs_item_id(table: Table, log: LogTable) -> Table:
    """If the table lacks the log's item id, rename its only column that is named like one."""
    action = log.roles.action
    names = [name for name in table.header.names if name not in log.table.header]
    item_ids = [name for name in names if ITEM_ID.fullmatch(normal(name))]
    if action in table.header or len(item_ids) != 1:
        return table
    note = f"In {table.name}, {item_ids[0]!r} was taken for the log's {action!r}."
    table.ledger.notes.append(note)
    return table.renamed(item_ids[0], action)


def is_of_kind(table: Table, events: Events) -> np.ndarray:
    """Return a mask of the rows that meet every condition in `where`."""
    meets = np.ones(table.n_rows, bool)
    for name, wanted in (events.where or {}).items():
        values = pa.array(np.ravel(wanted).astype(str))
        meets &= np.isin(table.map(name, id_hashes), id_hashes(values))
    return meets


def is_a_day(name: str) -> bool:
    """Whether a column is named as a date. It may lie beside one with the time itself."""
    return normal(name).endswith(("date", "dt", "day"))


def _is_of_arrival(source: EventTable, name: str) -> bool:
    """Whether a column has a second time of the event, such as that of arrival or of a partition.

    Its times are near the event's own, or it is named as a moment. A day of travel is neither.
    """
    head = source.table.head(1000)
    is_named = bool(MOMENT.fullmatch(normal(name)))
    is_number = is_numeric(head.column(name)) or np.isfinite(head.numbers(name)).any()
    if is_number and not (is_named or is_a_day(name)):  # An id may be as large as a time.
        return False
    clock = Clock.of(head, name)
    if source.clock is None or not clock.is_plausible:
        return False
    is_near = np.median(np.abs(clock.times(head) - source.clock.times(head))) < 2 * DAY
    return bool(is_near) or (is_named and not is_a_day(name))


def _clock(table: Table, named: str | None, log: LogTable) -> Clock | None:
    """Return the clock of the column `named`, or else of the likeliest column of times, if any."""
    if named is not None:
        return Clock.of(table, named)
    of_log = log.require_clock("")
    usual = [name for name in (of_log.column, *TIME_NAMES) if name in table.header]
    others = [name for name in table.header.names if MOMENT.fullmatch(normal(name))]
    for name in sorted(dict.fromkeys([*usual, *others]), key=is_a_day):
        clock = Clock.of(table, table.header.spelling(name))
        is_unread = name in usual and not clock.readable  # Reading it then says why.
        if clock.is_plausible or clock.is_ambiguous or is_unread:
            return clock
        if log.names_its_time and name == of_log.column:
            return clock
    return None


def _shared_ids(table: Table, log: LogTable, used: Sequence[str]) -> list[str]:
    """Return the columns by which events are matched to rounds.

    Of the shared columns, ids are preferred: a device or a price may well differ between the two.
    """
    roles = log.roles
    taken = [*used, *roles.rewards, *TIME_NAMES, *_ROW_NUMBERS, *log.user_columns]
    shared = [n for n in table.header.names if n in log.table.header and not is_index(n)]
    shared = [name for name in shared if not is_among(name, taken)]
    named = [roles.action, roles.request, roles.cluster, *log.user_id_columns()]
    ids = [
        name
        for name in shared
        if is_among(name, named) or is_id(name) or is_person(name) or _LINK.fullmatch(normal(name))
    ]
    if all(is_among(name, [roles.action]) for name in ids):  # Then another must say whose it is.
        ids = shared + [n for n in _ROW_NUMBERS if n in table.header and n in log.table.header]
    if all(is_among(name, [roles.action]) for name in ids):
        raise ValueError(
            "`events` must share an id with the log, such as the user's or the request's, but "
            f"{table.name} has {some(table.header.names)}, and {log.name} has "
            f"{some(log.table.header.names)}"
        )
    # A slot tells apart the rounds of one list. Between lists it may be anything.
    names_a_list = any(_LINK.fullmatch(normal(name).removesuffix("id")) for name in ids)
    if names_a_list or not is_among(roles.action, ids):
        ids += [name for name in shared if is_among(name, [log.position]) and name not in ids]
    return ids
