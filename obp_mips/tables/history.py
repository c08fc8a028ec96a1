"""`skip`: the items that each user had met before each round, from the log or from a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..checks import some
from ..log.times import NO_TIME
from ..numerics.timeline import Timeline
from ..policies.offer import ItemSets
from .faults import Faults
from .items import Items
from .keys import Keys, split_header
from .log_view import PERSON, TIME_NAMES, LogView
from .numbers import as_numbers
from .read.header import is_id, normal
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .roles import request_of
from .times import Clock, clock_of
from .versions import VALID_FROM, with_versions

_NEXT_REQUEST = (
    "That history is the logging policy's, so the value is that of serving the next request, and "
    "not of serving all along"
)


@dataclass(frozen=True)
class History:
    """For each key, its `items` in the order in which it met them.

    A round's *past* is a number: 1 more than the last entry that applies to it, or 0 for none.
    """

    keys: Keys
    timeline: Timeline
    items: np.ndarray
    note: str  # It completes "It passes over ...".
    needs_time: bool
    request: str | None = None  # The log's column.
    requests: np.ndarray | None = None  # Of each entry.

    @property
    def columns(self) -> list[str]:
        return [*self.keys.names, *filter(None, [self.request])]

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.append(0, self.timeline.starts[self.timeline.keys])

    def past(self, chunk: Chunk, time: np.ndarray | None) -> np.ndarray:
        """What came at the same instant, or in the same request, was not known yet."""
        time = np.zeros(len(chunk), np.int64) if time is None or not self.needs_time else time
        past = self.timeline.latest(self.keys.find(chunk.columns, len(chunk), time), time - 1) + 1
        if self.request is not None and self.requests is not None:
            own, rows = request_of(chunk, self.request, Faults()), np.flatnonzero(past)
            while len(rows := rows[self.requests[past[rows] - 1] == own[rows]]):
                past[rows] = np.where(past[rows] - 1 > self._firsts[past[rows]], past[rows] - 1, 0)
                rows = rows[past[rows] > 0]
        return past

    def skipped(self, past: np.ndarray) -> ItemSets:
        return ItemSets(self._firsts[past], past.astype(np.int64), self.items)


def read_history(
    kind: str | None, table: Table | None, keys: Sequence[str], items: Items, log: LogView
) -> History:
    """Of what the log has "clicked" or "shown", of a table, or of both. `keys` are the policy's."""
    events, notes = _Events(log.name), []
    clock = None if table is None else _clock_in(table, log)
    names = _whose(kind, keys, log) if kind else _keys_in(table, log) if table else []
    who = Keys.of_chunks(table, names) if table and table.cutoffs else log.keys(names)
    request = log.roles.request if kind else None
    same = f" with the same {' and '.join(map(repr, names))}" * bool(names)
    if table is not None:
        who, n_unknown = _add_table(events, table, who, clock, items, log)
        when = f"from its {clock.column!r} on" if clock else "in every round"
        notes.append(
            f"the items in {table.name}{same}, {when}"
            + f" ({n_unknown:,} of its rows match no item or no round)" * bool(n_unknown)
        )
    if kind:
        met = _add_log(events, kind, who, items, log)
        notes.append(f"the items that {met} earlier{same}. {_NEXT_REQUEST}")
    needs_time = bool(kind or clock or who.versions)
    return events.history(who, ", and ".join(notes) + ".", needs_time, request)


def _add_log(events: _Events, kind: str, who: Keys, items: Items, log: LogView) -> str:
    """Says what counted. A bad row is left for the decoding to report."""
    clock, roles = log.needs_time(f"`skip={kind!r}`"), log.roles
    click = next((name for name in roles.rewards if "click" in normal(name)), roles.rewards[0])
    names = [*who.names, roles.action, click, clock.column, *filter(None, [roles.request])]
    for chunk in log.chunks(names):
        if kind == "clicked":
            chunk = chunk.filter(as_numbers(chunk.columns[click], chunk.decimal) > 0)
        if len(chunk):
            request = request_of(chunk, roles.request, Faults()) if roles.request else None
            key, item = who.find(chunk.columns, len(chunk)), chunk.columns[roles.action]
            events.add(key, items.ids.find(item), clock.read(chunk, Faults()), request)
    return f"had {click!r} above 0" if kind == "clicked" else "were shown"


def _add_table(
    events: _Events, table: Table, who: Keys, clock: Clock | None, items: Items, log: LogView
) -> tuple[Keys, int]:
    """The keys, with any versions; and how many rows can never apply."""
    faults, ids = Faults(), [table.id, *who.names]
    table.use(
        dict.fromkeys(who.names, "key")
        | {table.id: "item"}
        | ({clock.column: "time"} if clock else {})
    )
    parts = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.int64))]
    for chunk in table.chunks([*ids, *([clock.column] if clock else ())]):
        faults.check_ids(chunk, ids)
        time = clock.read(chunk, faults) if clock else np.full(len(chunk), NO_TIME)
        parts.append(
            (who.find(chunk.columns, len(chunk)), items.ids.find(chunk.columns[table.id]), time)
        )
    faults.raise_any()
    key, item, time = map(np.concatenate, zip(*parts, strict=True))
    for numbers, lacking in (
        (item, items.lacking),
        (key, f"a {some(who.names)} that no round has"),
    ):
        if len(numbers) and numbers.max() < 0:
            raise ValueError(
                f"`skip` must match the log, but every row of {table.name} has {lacking}"
            )
    if table.cutoffs and len(key):
        who, key = with_versions(table, who, np.maximum(key, 0), log)
    events.add(key, item, time, None)
    return who, np.count_nonzero((key < 0) | (item < 0))


def _clock_in(table: Table, log: LogView) -> Clock | None:
    """A column with the log's name for the time, or a usual one, or else one that holds times."""
    table.require([table.id])
    if table.cutoffs:
        return None
    usual = (*([log.clock.column] if log.clock else ()), *TIME_NAMES, VALID_FROM)
    clocks = [clock_of(table, name) for name in usual if name in table.header][:1]
    others = (name for name in split_header(table, [table.id], log.is_key)[1] if not is_id(name))
    clocks = clocks or [
        c for c in (clock_of(table, name) for name in others) if c.is_plausible or c.is_ambiguous
    ]
    if len(clocks) > 1:
        names = some([clock.column for clock in clocks])
        raise ValueError(f"`skip` must have one column of times, but {table.name} has {names}")
    for clock in clocks:
        log.needs_time(f"Column {clock.column!r} of {table.name}")
    return next(iter(clocks), None)


def _keys_in(table: Table, log: LogView) -> list[str]:
    """With none, its items are passed over for everyone."""
    shared, others = split_header(
        table, [table.id, *(n for n in TIME_NAMES if n in table.header)], log.is_key
    )
    names = [name for name in shared if not log.varies_by_round(name)]
    if not names and (ids := [n for n in others if is_id(n) or PERSON.fullmatch(normal(n))]):
        raise ValueError(
            f"`skip` must share its key with the log, but {table.name} has {some(ids)}, which the "
            "log lacks. Rename it, or drop it to pass over those items for everyone"
        )
    return [name for name in names if PERSON.fullmatch(normal(name))] or names


def _whose(kind: str, keys: Sequence[str], log: LogView) -> list[str]:
    if names := log.whose(keys):
        return names
    raise ValueError(
        f"`skip={kind!r}` needs to know whose rounds are whose, but the policy has no key and the "
        "log no column such as 'user_id'. Name it as `cluster`"
    )


class _Events:
    """Of each key and item, only the first is kept."""

    def __init__(self, name: str) -> None:
        self._name, self._frames, self._n_bytes = name, list[pd.DataFrame](), 0
        self.add(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.int64), None)

    def add(
        self, key: np.ndarray, item: np.ndarray, time: np.ndarray, request: np.ndarray | None
    ) -> None:
        request = np.zeros(len(key), np.uint64) if request is None else request
        frame = pd.DataFrame({"key": key, "item": item, "time": time, "request": request})
        self._frames.append(_firsts(frame[(key >= 0) & (item >= 0)]))
        self._n_bytes += int(self._frames[-1].memory_usage().sum())
        check_held(f"The history in {self._name}", self._n_bytes)

    def history(self, who: Keys, note: str, needs_time: bool, request: str | None) -> History:
        frame = _firsts(pd.concat(self._frames))
        timeline, rows = Timeline.of(frame["key"].to_numpy(), frame["time"].to_numpy(), len(who))
        requests = frame["request"].to_numpy()[rows] if request else None
        items = frame["item"].to_numpy(np.int32)[rows]
        return History(who, timeline, items, note, needs_time, request, requests)


def _firsts(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sort_values("time", kind="stable").drop_duplicates(["key", "item"])
