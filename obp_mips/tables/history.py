"""`skip`: the items that each user had met before each round, from the log or from a table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..log.times import NO_TIME
from ..numerics.timeline import Timeline
from ..policies.skipping import Skipped
from .faults import Faults
from .items import Items
from .keys import Keys, split_header
from .log_view import TIME_NAMES, LogView
from .numbers import as_numbers
from .read.header import normal
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .roles import request_of
from .times import clock_of
from .versions import VALID_FROM, with_versions

_PERSON = re.compile(r"uid|(user|customer|visitor|member|account|client|person)(id)?")
_NEXT_REQUEST = (
    "That history is the logging policy's, so the value is that of serving the next request, and "
    "not of serving all along."
)


@dataclass(frozen=True)
class History:
    """For each key, its `items` in the order in which it met them.

    A round's *past* is a number: 1 more than the last entry that applies to it, or 0 for none.
    """

    keys: Keys
    timeline: Timeline
    items: np.ndarray
    n_actions: int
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

    def skipped(self, past: np.ndarray) -> Skipped:
        return Skipped(self._firsts[past], past, self.items, self.n_actions)


def of_the_log(kind: str, keys: Sequence[str], items: Items, log: LogView) -> History:
    """`kind` is "clicked" or "shown", and `keys` are the policy's."""
    clock, roles = log.needs_time(f"`skip={kind!r}`"), log.roles
    names = _whose(kind, keys, log)
    click = next((name for name in roles.rewards if "click" in normal(name)), roles.rewards[0])
    who = log.keys(names)
    events = _Events(log.name, True)
    for chunk in log.chunks(
        [*names, roles.action, click, clock.column, *filter(None, [roles.request])]
    ):
        if kind == "clicked":
            chunk = chunk.filter(as_numbers(chunk.columns[click], chunk.decimal) > 0)
        if len(chunk):  # A bad row is left for the decoding to report.
            more = {"request": request_of(chunk, roles.request, Faults())} if roles.request else {}
            key, item = who.find(chunk.columns, len(chunk)), chunk.columns[roles.action]
            events.add(key, items.ids.find(item), {"time": clock.read(chunk, Faults()), **more})
    met = f"had {click!r} above 0" if kind == "clicked" else "were shown"
    note = f"the items that {met} earlier with the same {_and(names)}. {_NEXT_REQUEST}"
    return events.history(who, len(items), note, roles.request)


def of_a_table(source: Table, items: Items, log: LogView) -> History:
    """An item that is not in the item table is never shown anyway."""
    usual = (*([log.clock.column] if log.clock else ()), *TIME_NAMES, VALID_FROM)
    timed = [name for name in usual if name in source.header and not source.cutoffs][:1]
    used = [source.id, *timed, *[VALID_FROM] * bool(source.cutoffs)]
    names = [n for n in split_header(source, used, log.is_key)[0] if not log.varies_by_round(n)]
    names = [name for name in names if _PERSON.fullmatch(normal(name))] or names
    source.require([source.id])
    who, faults, n_unknown = Keys.of_chunks(source, names), Faults(), 0
    clock = clock_of(source, timed[0]) if timed else None
    if timed:
        log.needs_time(f"Column {timed[0]!r} of {source.name}")
    parts = [(np.empty(0, np.int32),) * 2 + (np.empty(0, np.int64),)]
    for chunk in source.chunks([source.id, *names, *timed]):
        faults.check_ids(chunk, [source.id, *names])
        key, item = who.find(chunk.columns, len(chunk)), items.ids.find(chunk.columns[source.id])
        faults.note(chunk, key < 0, names, "no key")
        parts.append(
            (key, item, clock.read(chunk, faults) if clock else np.full(len(key), NO_TIME))
        )
    faults.raise_any()
    key, item, time = map(np.concatenate, zip(*parts, strict=True))
    if len(item) and (n_unknown := np.count_nonzero(item < 0)) == len(item):
        raise ValueError(
            f"`skip` must name items, but every row of {source.name} has {items.lacking}"
        )
    if source.cutoffs and len(key):
        who, key = with_versions(source, who, key, log)
    events = _Events(source.name, bool(timed))
    events.add(key, item, {"time": time})
    note = f"the items in {source.name}" + (f" with the same {_and(names)}" if names else "")
    note += f" and an earlier {timed[0]!r}." if timed else ", in every round."
    note += f" {n_unknown:,} of its rows name no known item." * bool(n_unknown)
    return events.history(who, len(items), note)


def _whose(kind: str, keys: Sequence[str], log: LogView) -> list[str]:
    """The columns that name a user: one that is called so, or else the policy's, or the cluster."""
    cluster = [*filter(None, [log.roles.cluster])]
    known = (*keys, *cluster, *log.table.header.names)
    named = [name for name in known if _PERSON.fullmatch(normal(name))][:1]
    if names := named or [name for name in keys if not log.varies_by_round(name)] or cluster:
        return names
    raise ValueError(
        f"`skip={kind!r}` needs to know whose rounds are whose, but the policy has no key and the "
        "log no column such as 'user_id'. Name it as `cluster`"
    )


def _and(names: Sequence[str]) -> str:
    return " and ".join(map(repr, names))


class _Events:
    """Of each key and item, only the first is kept."""

    def __init__(self, name: str, needs_time: bool) -> None:
        self._needs_time = needs_time
        self._name, self._frames, self._n_bytes = name, list[pd.DataFrame](), 0

    def add(self, key: np.ndarray, item: np.ndarray, more: Mapping[str, np.ndarray]) -> None:
        frame = pd.DataFrame({"key": key, "item": item, **more})
        self._frames.append(_firsts(frame[(key >= 0) & (item >= 0)]))
        self._n_bytes += int(self._frames[-1].memory_usage().sum())
        check_held(f"The history in {self._name}", self._n_bytes)

    def history(self, who: Keys, n_actions: int, note: str, request: str | None = None) -> History:
        none = pd.DataFrame(dict.fromkeys(["key", "item", "time", "request"], np.empty(0, int)))
        frame = _firsts(pd.concat(self._frames or [none]))
        timeline, rows = Timeline.of(frame["key"].to_numpy(), frame["time"].to_numpy(), len(who))
        requests = frame["request"].to_numpy()[rows] if request else None
        items = frame["item"].to_numpy(np.int32)[rows]
        needs_time = self._needs_time or who.versions is not None
        return History(who, timeline, items, n_actions, note, needs_time, request, requests)


def _firsts(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sort_values("time", kind="stable").drop_duplicates(["key", "item"])
