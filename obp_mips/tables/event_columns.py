"""Which columns of an event table hold its ids, its time and its kinds."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

from ..alerts import Alert
from ..checks import some
from .labels import as_text
from .log_view import PERSON, TIME_NAMES, LogView
from .read.header import is_id, is_index, normal
from .read.table import Table
from .times import Clock, clock_of

_LINK = re.compile(r".*(session|request|impression|visit|query|uuid|guid|token|key)")
_KIND = re.compile(r"(event|action|interaction)(type|kind|name)?")
MOMENT = re.compile(r".*(time|stamp|date|ts|at|ms|utc)")


def kinds_in(table: Table) -> tuple[str, list[str]] | None:
    """The column that tells several kinds of event apart, and its first values."""
    for name in (name for name in table.header.names if _KIND.fullmatch(normal(name))):
        for chunk in itertools.islice(table.chunks([name]), 1):
            if len(counts := as_text(chunk.columns[name]).to_pandas().value_counts()) > 1:
                return name, counts.index.tolist()
    return None


def mixed_kinds(table: Table) -> Iterator[Alert]:
    if found := kinds_in(table):
        yield Alert(
            "mixed_events",
            f"Column {found[0]!r} of {table.name} has {some(found[1])}, and all were counted as "
            "rewards. Say which kinds are (--events-where).",
            "every kind of event was counted as a reward",
        )


def is_a_day(name: str) -> bool:
    """Such a column may lie beside the time itself."""
    return normal(name).endswith(("date", "dt", "day"))


def clock_in(table: Table, named: str | None, log: LogView) -> Clock | None:
    if named is not None:
        return clock_of(table, named)
    usual = [
        n for n in (*([log.clock.column] if log.clock else ()), *TIME_NAMES) if n in table.header
    ]
    others = [name for name in table.header.names if MOMENT.fullmatch(normal(name))]
    names = sorted(dict.fromkeys([*usual, *others]), key=is_a_day)
    for name in names:
        clock, is_the_logs = (
            clock_of(table, table.header.spelling(name)),
            bool(log.time and name == log.time),
        )
        if (
            clock.is_plausible
            or clock.is_ambiguous
            or is_the_logs
            or (name in usual and not clock.readable)
        ):
            return clock
    return None


def shared_ids(table: Table, log: LogView, used: Sequence[str]) -> list[str]:
    """A device or a price may well differ between a round and its event."""
    roles, shared = log.roles, [n for n in table.header.names if n in log.table.header]
    taken = {
        *map(
            normal,
            [*used, *roles.rewards, *TIME_NAMES, "id", "event_id", "row_id", roles.place or ""],
        )
    }
    shared = [name for name in shared if normal(name) not in taken and not is_index(name)]
    named = {
        *map(normal, filter(None, [roles.action, roles.request, roles.cluster, *log.whose(())]))
    }
    ids = [
        n
        for n in shared
        if normal(n) in named
        or is_id(n)
        or PERSON.fullmatch(normal(n))
        or _LINK.fullmatch(normal(n))
    ]
    if set(map(normal, ids)) <= {normal(roles.action)}:  # Then another must say whose it is.
        ids = shared + [
            n for n in ("id", "event_id", "row_id") if n in table.header and n in log.table.header
        ]
    if not set(map(normal, ids)) - {normal(roles.action)}:
        raise ValueError(
            "`events` must share an id with the log, such as the user's or the request's, but "
            f"{table.name} has {some(table.header.names)}, and {log.name} has "
            f"{some(log.table.header.names)}"
        )
    # A slot tells apart the rounds of one list. Between lists it may be anything.
    is_of_list = normal(roles.action) not in map(normal, ids) or any(
        _LINK.fullmatch(normal(n).removesuffix("id")) for n in ids
    )
    slots = [n for n in shared if normal(n) == normal(log.position or "") and n not in ids]
    return ids + slots * is_of_list
