"""The tables that no candidate changes: the log, its users and events, the items and the pools."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..options import Options, listed
from ..policies.keyed import Filters
from ..read.sources import Reader
from ..read.table import Table
from ..read.vectors import lengths, lists_in
from ..validation import Outcome
from .events.attribution import Attribution
from .events.options import events_of
from .items.catalogue import STOCK_COLUMNS, Items, read_items
from .log.list_rows import by_slot, has_list_rows
from .log.repeats import repeated_rounds
from .log.roles import Roles
from .log.table import LogTable, is_among
from .log.users import MAX_CONTEXT_COLUMNS, Users
from .policies.pools import Pools, read_pools


@dataclass(frozen=True)
class Opened:
    """The tables that are the same for every candidate, read and joined.

    `log` has a row for each round. `rows` is the same table before any lists in it were unnested.
    `repeats` counts the rows that were dropped as duplicates.
    """

    log: LogTable
    rows: Table
    repeats: Outcome
    items: Items
    users: Users | None
    events: Attribution
    pools: Pools | None
    filters: Filters
    logging: Any  # As it was given, unless that was a column of propensities.

    @classmethod
    def of(cls, options: Options, roles: Roles, ids: Mapping[str, str], reader: Reader) -> Opened:
        """Read the log, its users and events, the items and the pools.

        `ids` gives the name of the item id in each table.
        """
        table, logging = (
            reader.open(options.logs, "logs", [roles.action], is_held=False),
            options.logging,
        )
        if _column_named(logging, table):
            roles, logging = replace(roles, propensity=roles.propensity or logging), None
        events = events_of(options)
        if events and options.reward == Options.reward:  # The default need not exist.
            guarded = options.guardrails or ()
            found = [name for name in roles.rewards if name in events or name in table.header]
            roles = replace(roles, rewards=tuple(dict.fromkeys([*found, *events, *guarded])))
        for name in (name for name in events if name not in roles.rewards):
            reader.ledger.notes.append(
                f"The events {name!r} were not used: they are not in `reward`."
            )
        events = {name: rule for name, rule in events.items() if name in roles.rewards}
        stored = replace(roles, rewards=tuple(name for name in roles.rewards if name not in events))
        table.require(stored.of_the_round)
        if not table.n_rows:
            raise ValueError(f"{table.name} has no rows")
        table.use({})  # So that it comes first in the ledger.
        table.account(0)

        person = tuple(filter(None, [_column_named(options.users, table)]))
        log = LogTable(table, stored, None, person, tuple(listed(options.context)))
        log, has_lists = log.timed(options.time, reader.spool), has_list_rows(table, stored)
        repeats = log.table.outcome("are duplicates", is_repeat := repeated_rounds(log, has_lists))
        log = replace(log, table=(rows := log.table.filter(~is_repeat)))
        if has_lists:
            log = by_slot(log, reader.spool)
            is_empty = rows.map(roles.action, lambda cells: lengths(lists_in(cells)) == 0)
            empty = rows.outcome("have an empty list", is_empty)
            rows.account(rows.n_rows - empty.rows, [repeats, empty])
        log, users = replace(log, roles=replace(log.roles, rewards=roles.rewards)), None
        if options.users is not None and not person:
            users = Users.read(reader.open(options.users, "users", table.header.names), log)
            joined, columns = users.joined(log.table, reader.spool), tuple(users.columns)
            log = replace(log, table=joined, user_keys=users.keys.names, user_columns=columns)
        _check_columns(log, [name for name in log.roles.columns if name not in events])

        described = reader.open(options.items, "items", [ids["items"]])
        described.require([name for name in reader.categorical if name not in log.table.header])
        has_times = log.clock is not None and (log.names_its_time or log.clock.is_plausible)
        features = None if options.features is None else listed(options.features)
        named = {usual: getattr(options, usual) for usual in STOCK_COLUMNS}
        described.require([name for name in named.values() if name])
        stock_columns = [name or usual for usual, name in named.items()]
        items = read_items(described, features, has_times, stock_columns)
        attribution = Attribution.of(events, log, items, reader)
        log, pools = attribution.log, None
        if options.pool is not None:
            if logging is None and not (roles.propensity or (log.roles.has_lists and log.position)):
                raise ValueError(
                    "`pool` needs `logging` or `propensity`, but both are None. If each item of a "
                    "pool was as likely as any other, `logging` is 'uniform'"
                )
            pools = read_pools(options.pool, ids["pool"], reader, items, log, rows)
        filters = Filters(len(items), pools.sets if pools else None, items.stock)
        rows = rows if has_lists else log.table
        return cls(log, rows, repeats, items, users, attribution, pools, filters, logging)


def _column_named(source: Any, table: Table) -> str | None:
    """Return the column of the log that `source` names, or None if it is not such a name."""
    name = source[0] if isinstance(source, list) and len(source) == 1 else source
    is_column = isinstance(name, str) and name in table.header and not os.path.exists(name)
    return table.header.spelling(name) if is_column else None


def _check_columns(log: LogTable, named: list[str]) -> None:
    covariates = [*filter(None, [log.position]), *log.context, *log.user_columns]
    if len(covariates) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"`context` must have at most {MAX_CONTEXT_COLUMNS} columns, but it has "
            f"{len(covariates)}"
        )
    for option, names in (("context", covariates), ("by", log.roles.by)):
        for name in (name for name in names if is_among(name, log.roles.of_the_round)):
            raise ValueError(
                f"`{option}` must hold only what is known before an item is chosen, but it has "
                f"{name!r}"
            )
    log.table.require([*named, *covariates])
    if log.roles.count and log.roles.has_lists:
        raise ValueError(
            "`count` must not be given for lists: a row of totals does not say which rounds were "
            "in one request. Leave out `request`, and keep `position`"
        )
