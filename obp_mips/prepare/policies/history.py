"""`skip`: the items that each user had met before each round, from the log or from a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...log.times import NO_TIME
from ...numerics.timeline import Timeline
from ...policies.eligible import ItemSets
from ...read.header import is_id, normal
from ...read.limits import check_held
from ...read.table import Table
from ...read.times import Clock
from ...validation import some
from ..items.catalogue import Items
from ..log.key_columns import split_header
from ..log.keys import VALID_FROM, Keys
from ..log.roles import unit_hashes
from ..log.table import TIME_NAMES, LogTable, is_person

_NEXT_REQUEST = (
    "That history is the logging policy's, so the value is that of serving the next request, and "
    "not of serving all along"
)


@dataclass(frozen=True)
class History:
    """For each key, its `items` in the order in which it first met them.

    A round's *past* is a number: 1 more than the last entry that applies to it, or 0 for none.
    """

    keys: Keys
    timeline: Timeline
    items: np.ndarray
    note: str  # It completes "It passes over ...".
    needs_time: bool
    request: str | None  # The log's column of requests.
    requests: np.ndarray  # The hash of each entry's request.

    @cached_property
    def skips(self) -> ItemSets:
        """The items to pass over, for each past."""
        firsts = np.append(0, self.timeline.starts[self.timeline.keys])
        return ItemSets(firsts, np.arange(len(firsts)), self.items)

    def past(self, rounds: Table, time: np.ndarray | None) -> np.ndarray:
        """Return each round's past, without what came at the same instant or in its request."""
        if time is None or not self.needs_time:
            time = np.zeros(rounds.n_rows, np.int64)
        past = self.timeline.latest(self.keys.find(rounds, time), time - 1) + 1
        if self.request is not None:
            request = unit_hashes(rounds, [self.request])
            rows = np.flatnonzero(past)
            while len(rows):  # Step back over the entries of the round's own request.
                rows = rows[self.requests[past[rows] - 1] == request[rows]]
                has_more = past[rows] - 1 > self.skips.start[past[rows]]
                past[rows] = np.where(has_more, past[rows] - 1, 0)
                rows = rows[has_more]
        return past


def read_history(
    kind: str | None, table: Table | None, keys: Sequence[str], items: Items, log: LogTable
) -> History:
    """Read the history of what the log has "clicked" or "shown", of a `table`, or of both.

    `keys` are the policy's key columns.
    """
    if kind:
        names = _user_columns(kind, keys, log)
    elif table:
        names = _keys_in(table, log)
    else:
        names = []
    users = Keys.of(table if table and table.cutoffs else log.table, names)
    same = f" with the same {' and '.join(map(repr, names))}" if names else ""
    met: list[pd.DataFrame] = []
    notes = []
    clock = None
    if table is not None:
        clock = _clock_in(table, log)
        users, entries = _met_in_table(table, users, clock, items, log)
        met.append(entries)
        when = f"from its {clock.column!r} on" if clock else "in every round"
        notes.append(f"the items in {table.name}{same}, {when}")
    if kind:
        log.require_clock(f"`skip={kind!r}`")
        click = next((n for n in log.roles.rewards if "click" in normal(n)), log.roles.rewards[0])
        for _, batch in log.table.batches():
            rows = batch.filter(batch.numbers(click) > 0) if kind == "clicked" else batch
            request = unit_hashes(rows, [log.roles.request] if log.roles.request else [])
            item = rows.map(log.roles.action, items.ids.find)
            met.append(_firsts(users.find(rows), item, log.times(rows), request))
            check_held(f"The history in {log.name}", 24 * sum(map(len, met)))
        what = f"had {click!r} above 0" if kind == "clicked" else "were shown"
        notes.append(f"the items that {what} earlier{same}. {_NEXT_REQUEST}")
    entries = _firsts(**pd.concat(met, ignore_index=True))
    timeline, order = Timeline.of(entries["key"].to_numpy(), entries["time"].to_numpy(), len(users))
    return History(
        keys=users,
        timeline=timeline,
        items=entries["item"].to_numpy(np.int32)[order],
        note=", and ".join(notes) + ".",
        needs_time=bool(kind or clock or users.versions),
        request=log.roles.request if kind else None,
        requests=entries["request"].to_numpy()[order],
    )


def _firsts(key: Any, item: Any, time: Any, request: Any) -> pd.DataFrame:
    """Return a frame with the earliest of these entries for each known key and item."""
    met = pd.DataFrame({"key": key, "item": item, "time": time, "request": request})
    met = met[(key >= 0) & (item >= 0)].sort_values("time", kind="stable")
    return met.drop_duplicates(["key", "item"])


def _met_in_table(
    table: Table, keys: Keys, clock: Clock | None, items: Items, log: LogTable
) -> tuple[Keys, pd.DataFrame]:
    """Return the keys, with any versions, and the items that the table says each has met."""
    table.use(dict.fromkeys(keys.names, "key") | {table.id: "item"})
    if clock:
        table.use({clock.column: "time"})
    table.check_ids(keys.names)
    key, item = keys.find(table), items.find(table, table.id)
    time = clock.checked(table) if clock else np.full(table.n_rows, NO_TIME)
    for codes, lacking in ((item, items.lacking), (key, f"a {some(keys.names)} that no round has")):
        if len(codes) and codes.max() < 0:
            raise ValueError(
                f"`skip` must match the log, but every row of {table.name} has {lacking}"
            )
    unused = [
        table.outcome("name an item that the catalogue lacks", item < 0, [table.id]),
        table.outcome("have a key that no round has", (key < 0) & (item >= 0), keys.names),
    ]
    table.account(np.count_nonzero((key >= 0) & (item >= 0)), unused)
    if table.cutoffs and len(key):
        keys, key = keys.dated(table, np.maximum(key, 0), [VALID_FROM], log)
    return keys, _firsts(key, item, time, np.zeros(len(key), np.uint64))


def _clock_in(table: Table, log: LogTable) -> Clock | None:
    """Find the table's times: by the log's name for them, a usual name, or else by their values."""
    table.require([table.id])
    if table.cutoffs:
        return None
    usual = filter(None, [log.time, *TIME_NAMES, VALID_FROM])
    clocks = [Clock.of(table, name) for name in usual if name in table.header][:1]
    if not clocks:
        others = (name for name in split_header(table, [table.id], log)[1] if not is_id(name))
        candidates = (Clock.of(table, name) for name in others)
        clocks = [clock for clock in candidates if clock.is_plausible or clock.is_ambiguous]
    if len(clocks) > 1:
        names = some([clock.column for clock in clocks])
        raise ValueError(f"`skip` must have one column of times, but {table.name} has {names}")
    if not clocks:
        return None
    log.require_clock(f"Column {clocks[0].column!r} of {table.name}")
    return clocks[0]


def _keys_in(table: Table, log: LogTable) -> list[str]:
    """Return the table's key columns. With none, its items are passed over for everyone."""
    used = [table.id, *(name for name in TIME_NAMES if name in table.header)]
    shared, others = split_header(table, used, log)
    names = [name for name in shared if not log.varies_by_round(name)]
    ids = [name for name in others if is_id(name) or is_person(name)]
    if ids and not names:
        raise ValueError(
            f"`skip` must share its key with the log, but {table.name} has {some(ids)}, which the "
            "log lacks. Rename it, or drop it to pass over those items for everyone"
        )
    return list(filter(is_person, names)) or names


def _user_columns(kind: str, keys: Sequence[str], log: LogTable) -> list[str]:
    if names := log.user_id_columns(keys):
        return names
    raise ValueError(
        f"`skip={kind!r}` needs to know whose rounds are whose, but the policy has no key and the "
        "log no column such as 'user_id'. Name it as `cluster`"
    )
