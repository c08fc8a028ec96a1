"""`events`: rewards that are kept in tables of their own, as columns of the log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..alerts import Alert
from ..checks import MAX_MAGNITUDE, some
from ..log.times import DAY, END_OF_TIME, NO_TIME, SECOND, duration, spelled
from ..options import Options, listed
from .attribution import Joined, Spool, spool
from .event_columns import MOMENT, clock_in, mixed_kinds, shared_ids
from .faults import Faults
from .labels import combined, id_hashes
from .log_view import ITEM_ID, LogView
from .nested import renamed
from .numbers import as_numbers
from .read.derived import Sparse, amended
from .read.header import is_id, is_index, normal
from .read.part import Chunk
from .read.sources import Reader
from .read.table import Table
from .span import Gap
from .times import Clock, clock_of

#: A table has stopped, or not begun, if rounds that would usually bring this many events have none.
MAX_MISSED = 20
# An event from a year after the last round has a wrong clock.
_EXTENT = (
    f"SELECT min(time), max(time) FILTER (time - {365 * DAY} < (SELECT max(time) FROM rounds)) "
    "FROM events"
)
_EMPTY_DAYS = f"""
SELECT list(day ORDER BY day) FROM (SELECT time // {DAY} AS day, count(*) AS n FROM rounds GROUP BY
day) WHERE n > {{most}} AND day BETWEEN {{first}} AND {{last}} AND day NOT IN (SELECT time // {DAY}
FROM events)
"""


@dataclass(frozen=True, eq=False)
class Events:
    """A table of clicks, orders or the like, for `events` in `evaluate` and `learn`.

    Each event goes to the latest round at or before its time that has the same ids. Rows that are
    equal in every column count once.

    Parameters
    ----------
    table
        Some ids that it shares with the log, such as the user and the item, and a time. With an id
        of the round itself, it needs no time.
    within
        The longest that an event may come after its round: a `timedelta`, or text such as "30min"
        or "7d". The last rounds, whose window is still open, are left out.
    value
        The column to add up. By default a round's reward is 1 if it has any event.
    on, time
        The columns of the ids and of the time, if they are not found by their names.
    where
        For a table with several kinds of event: the value, or values, that some columns must have.
    """

    table: Any
    within: Any = None
    value: str | None = None
    _: KW_ONLY
    on: Sequence[str] | None = None
    time: str | None = None
    where: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.within is not None and duration(self.within) <= 0:
            raise ValueError(
                f"`within` must be a span such as '30min' or '7d', but it is {self.within!r}"
            )


def events_of(options: Options) -> dict[str, Events]:
    """A table with no name is the first reward's."""
    given = {} if options.events is None else options.events
    given = given if isinstance(given, Mapping) else {listed(options.reward)[0]: given}
    return {str(k): own if isinstance(own, Events) else Events(own) for k, own in given.items()}


@dataclass
class Attributed:
    """The log's further columns, and the times for which some table cannot say what was earned."""

    columns: dict[str, Sparse] = field(default_factory=dict)
    sizes: Sequence[int] = ()
    gaps: list[Gap] = field(default_factory=list)
    is_timed: bool = False

    def added_to(self, table: Table) -> Table:
        return amended(table, self.sizes, self.columns) if self.columns else table


def attribute(events: Mapping[str, Events], log: LogView, reader: Reader) -> Attributed:
    found, spooled = Attributed(), None
    sources = {name: _Source.of(name, own, log, reader) for name, own in events.items()}
    with spool() as disk:
        for name, source in sources.items():
            clock = log.clock if source.clock else None
            if spooled != (spooled := (source.ids, clock)):
                decode = partial(_keyed, source.ids, clock, log.table)
                disk.add("rounds", log.table, source.of_rounds(clock), decode)
            found.sizes = disk.sizes["rounds"].tolist()
            disk.add("events", source.table, source.columns, source.decode)
            if not sum(found.sizes) or not disk.sizes["events"].sum():
                found.columns[name] = Sparse(np.empty(0, np.int64), np.empty(0))
                reader.notes.append(
                    f"{source.table.name} has no such events, so every {name!r} is 0."
                )
                continue
            joined = disk.join(source.within or END_OF_TIME, _slack(disk) if clock else 0)
            source.check(joined, log)
            totals = joined.totals
            found.columns[name] = (
                totals if source.value else replace(totals, values=np.ones(len(totals.rows)))
            )
            found.gaps += source.gaps(disk, joined) if clock else ()
            found.is_timed |= clock is not None
            source.remark(joined, log, reader)
    return found


def _slack(disk: Spool) -> int:
    """An event that has only its day, say, may come after any round of that day."""
    for unit, fewest in ((DAY, 1), (3600 * SECOND, 10), (60 * SECOND, 10), (SECOND, 1)):
        if disk.one(f"SELECT bool_and(time % {unit} = 0) AND count(*) >= {fewest} FROM events")[0]:
            return unit - 1
    return 0


def _keyed(
    ids: Sequence[str], clock: Clock | None, table: Table, chunk: Chunk, faults: Faults
) -> dict[str, np.ndarray]:
    faults.check_ids(chunk, ids)
    key = combined([id_hashes(chunk.columns[name], table.is_label(name)) for name in ids])
    return {
        "key": key,
        "time": clock.read(chunk, faults) if clock else np.zeros(len(key), np.int64),
    }


@dataclass(frozen=True)
class _Source:
    """One reward's table. `marks` are the columns in which a duplicate equals its original."""

    name: str
    table: Table
    ids: tuple[str, ...]
    clock: Clock | None
    within: int
    value: str | None
    marks: Sequence[str]
    where: Mapping[str, Any]

    @classmethod
    def of(cls, name: str, events: Events, log: LogView, reader: Reader) -> _Source:
        expected = [log.roles.action, *log.table.header.names]
        table = reader.open(events.table, f"events[{name!r}]", expected, is_held=False)
        table.require([*filter(None, [events.value])])
        others = [
            n
            for n in table.header.names
            if ITEM_ID.fullmatch(normal(n)) and n not in log.table.header
        ]
        if log.roles.action not in table.header and len(others) == 1:
            table = renamed(table, others[0], log.roles.action)
            reader.notes.append(
                f"In {table.name}, {others[0]!r} was taken for the log's {log.roles.action!r}."
            )
        clock = (
            clock_in(table, events.time, log) if log.clock or events.within or events.time else None
        )
        if events.within or events.time:
            log.needs_time(f"`events[{name!r}]`")
        if events.within and clock is None:
            raise ValueError(
                f"`within` needs each event's time, but {table.name} has no column with a usual "
                "name such as 'timestamp'. Name it as `time` in `Events`"
            )
        used = ({clock.column: "time"} if clock else {}) | (
            {events.value: "value"} if events.value else {}
        )
        on = [events.on] if isinstance(events.on, str) else events.on
        ids = tuple(on or shared_ids(table, log, list(used)))
        for own in (table, log.table):
            own.require(ids)
            own.use(dict.fromkeys(ids, "id"))
        table.require(list(where := dict(events.where or {})))
        table.use(used | dict.fromkeys(where, "filter"))
        reader.alerts.extend(() if where else mixed_kinds(table))
        rest = [n for n in table.header.names if all(n in part.header for part in table.parts)]
        rest = [n for n in rest if not is_index(n) and normal(n) not in map(normal, [*ids, *used])]
        # A second delivery has a later time of arrival.
        rest = [
            n
            for n in rest
            if not (clock and MOMENT.fullmatch(normal(n)) and clock_of(table, n).is_plausible)
        ]
        # With neither a time nor an id of its own, an equal row may be a second purchase.
        marks = [*rest, ids[0]] if clock or any(map(is_id, rest)) or not events.value else []
        return cls(name, table, ids, clock, duration(events.within), events.value, marks, where)

    def of_rounds(self, clock: Clock | None) -> list[str]:
        return [*self.ids, *([clock.column] if clock else ())]

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(
                [*self.of_rounds(self.clock), *filter(None, [self.value]), *self.marks, *self.where]
            )
        )

    def decode(self, chunk: Chunk, faults: Faults) -> dict[str, np.ndarray]:
        for name, wanted in self.where.items():
            hashes = id_hashes(pa.array(np.ravel(wanted).astype(str)))
            chunk = chunk.filter(np.isin(id_hashes(chunk.columns[name]), hashes))
        if not len(chunk):
            none = np.empty(0, np.int64)
            return {"key": none.view(np.uint64), "time": none, "value": 1.0 * none, "mark": none}
        value, mark = np.ones(len(chunk)), np.zeros(len(chunk), np.uint64)
        if self.value:
            value = as_numbers(chunk.columns[self.value], chunk.decimal)
            what = "a value that is missing or is not a finite number"
            faults.note(chunk, ~(np.abs(value) <= MAX_MAGNITUDE), [self.value], what)
        if self.marks:
            mark = combined([id_hashes(chunk.columns[name]) | np.uint64(1) for name in self.marks])
        own = {"value": value, "mark": mark.view(np.int64)}
        return _keyed(self.ids, self.clock, self.table, chunk, faults) | own

    def check(self, joined: Joined, log: LogView) -> None:
        name, ids = self.table.name, some(self.ids)
        if not joined.n_matched + joined.n_late + joined.n_early:
            first, other = (_first(own, self.ids) for own in (self.table, log.table))
            raise ValueError(
                f"`events` must share some ids with the log, but no row of {name} has the {ids} "
                f"of any round. It starts with {first}, and {log.name} with {other}. If only some "
                "of these link them, name those as `on`"
            )
        if not joined.n_matched:
            raise ValueError(
                f"`events` must follow their rounds, but in {name} {joined.n_early:,} come before "
                f"theirs and the other {joined.n_late:,} too late. Check the time zones, and "
                "`within`"
            )
        is_vague = not self._names_the_item(log)
        is_of_lists = log.position is not None or log.roles.has_lists
        if count := joined.n_tied * (is_vague or not self.clock) + joined.n_chosen * (
            is_vague and is_of_lists
        ):
            remedy = (
                "the item's id, under one name"
                if is_vague
                else "a time (`time` in `Events` names its column), or an id of the round"
            )
            raise ValueError(
                f"An event must belong to one round, but {min(count, joined.n_matched):,} in "
                f"{name} fit several with the same {ids}. Give both tables {remedy}"
            )

    def _names_the_item(self, log: LogView) -> bool:
        return any(
            normal(n or "") in map(normal, self.ids) for n in (log.roles.action, log.position)
        )

    def gaps(self, disk: Spool, joined: Joined) -> list[Gap]:
        """Events are taken to be complete up to the last time in either table, unless they stop."""
        first, last = disk.one(_EXTENT)
        days = {"first": first // DAY, "last": (last := last or first) // DAY}
        first, last = first - (self.within or DAY), last + _slack(disk)
        n_before, n_after, end = disk.one(
            f"SELECT count(*) FILTER (time < {first}), count(*) FILTER (time > {last}), max(time) "
            "FROM rounds"
        )
        most, name = MAX_MISSED * disk.sizes["rounds"].sum() / joined.n_matched, self.table.name
        gaps = [Gap(NO_TIME, first, f"are before {name} begins ({spelled(first)})")] * bool(
            n_before > most
        )
        for day in disk.one(_EMPTY_DAYS.format(most=most, **days))[0] or ():
            gaps.append(
                Gap(
                    day * DAY - self.within,
                    (day + 1) * DAY,
                    f"need days on which {name} has no events",
                )
            )
        end = last if n_after > most else max(end, last)
        why = (
            f"had their window for {self.name!r} still open"
            if self.within
            else "are after the last event"
        )
        return [
            *gaps,
            Gap(end - self.within + 1, END_OF_TIME, f"{why} at the end of {name} ({spelled(end)})"),
        ]

    def remark(self, joined: Joined, log: LogView, reader: Reader) -> None:
        n_unmatched = joined.n_distinct - joined.n_matched
        fates = {
            "are duplicates, and count once": joined.n_duplicates,
            "match no round's ids": n_unmatched - joined.n_late - joined.n_early,
            "come before any round with their ids": joined.n_early,
            "come after the window": joined.n_late,
            "fit several rounds of one time, and went to the last": joined.n_tied,
        }
        earned = f"the sum of {self.value!r} over" if self.value else "1 for any of"
        text = (
            f"A round's {self.name!r} is {earned} its events in {self.table.name}, by "
            f"{some(self.ids)}. Of {joined.n_distinct + joined.n_duplicates:,} events, "
            f"{joined.n_matched:,} went to a round"
        )
        text += "".join(f"; {count:,} {fate}" for fate, count in fates.items() if count) + "."
        text += " With no `within`, the last rounds may have more to come." * bool(
            self.clock and not self.within
        )
        text += " The log's own column of that name was not used." * (self.name in log.table.header)
        reader.notes.append(text)
        if n_unmatched > joined.n_matched or joined.n_early > joined.n_matched / 10:
            text = (
                f"Of {joined.n_distinct:,} events in {self.table.name}, {n_unmatched:,} went to no "
                f"round, and {joined.n_early:,} of those came too early. That is right if they "
                "came from elsewhere. Otherwise the rewards are too low: check the ids, the time "
                "zones and the window."
            )
            reader.alerts.append(Alert("events_unmatched", text))
        if joined.n_chosen and not self._names_the_item(log):
            text = (
                f"The events in {self.table.name} name no item, so each went to the latest round "
                f"with its {some(self.ids)}, whatever that showed. If they have one, call its "
                f"column {log.roles.action!r}."
            )
            reader.alerts.append(Alert("events_without_item", text))


def _first(table: Table, names: Sequence[str]) -> str:
    return repr([cells[0].as_py() for cells in next(table.chunks(names)).columns.values()])[:200]
