"""The log as one table of rounds: each once, a row for each slot, with its events and its users."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

from ..options import Options, listed
from .events import Attributed, attribute, events_of
from .key_columns import key_columns
from .list_rows import by_slot, has_list_rows, holds_ids
from .log_view import LogView
from .read.sources import Reader
from .read.table import Table
from .repeats import without_repeats
from .roles import Roles
from .users import read_users


@dataclass(frozen=True)
class LogTable:
    """`rows` has its lists whole."""

    view: LogView
    rows: Table
    events: Attributed
    n_repeats: int

    @classmethod
    def open(cls, options: Options, roles: Roles, reader: Reader) -> LogTable:
        events = events_of(options)
        table = reader.open(options.logs, "logs", [roles.action], is_held=False)
        if column_named(options.logging, table):
            roles = replace(roles, propensity=roles.propensity or options.logging)
        if events and options.reward == Options.reward:  # The default need not exist.
            own = [name for name in roles.rewards if name in events or name in table.header]
            roles = replace(roles, rewards=tuple(dict.fromkeys([*own, *events])))
        for name in (name for name in events if name not in roles.rewards):
            reader.notes.append(f"The events {name!r} were not used: they are not in `reward`.")
        events = {name: own for name, own in events.items() if name in roles.rewards}
        stored = replace(roles, rewards=tuple(name for name in roles.rewards if name not in events))
        table.require(stored.of_the_round)
        table.use({})  # So that it comes first.
        person = tuple(filter(None, [column_named(options.users, table)]))
        log = LogView(table, roles, None, options.time, person, tuple(listed(options.context)))
        has_lists = has_list_rows(table, stored)
        table, n_repeats = without_repeats(log, has_lists, reader)
        if has_lists:
            roles = replace(roles, id_lists=holds_ids(table, stored))
        slots, roles = by_slot(table, roles, 1) if has_lists else (table, roles)
        log = replace(log, table=slots, roles=roles)
        if options.users is not None and not person:
            users = reader.open(options.users, "users", table.header.names)
            keys, others = key_columns(users, log, {})
            others = [name for name in others if not log.is_key(name)]
            log = replace(log, users=read_users(users, keys, others))
        joined = attribute(events, log, reader) if events else Attributed()
        log = replace(log, table=joined.added_to(slots))
        return cls(log, table if has_lists else log.table, joined, n_repeats)

    @property
    def is_as_given(self) -> bool:
        return not (self.n_repeats or self.events.columns)

    def from_slot_0(self) -> Table:
        return self.events.added_to(by_slot(self.rows, self.view.roles, 0)[0])


def column_named(source: Any, table: Table) -> str | None:
    """The log's column that was passed in place of a table, if one was."""
    name = source[0] if isinstance(source, list) and len(source) == 1 else source
    is_column = isinstance(name, str) and name in table.header and not os.path.exists(name)
    return table.header.spelling(name) if is_column else None
