"""The tables that no candidate changes: the log, its users and events, the items and the pools."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..options import Options, listed
from ..outcomes import Outcome
from ..policies.keyed import Filters
from ..read.sources import Reader
from ..read.table import Table
from ..read.vectors import lengths, lists_in
from .events.attribution import Attribution
from .events.options import Events, events_of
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
        table = reader.open(options.logs, "logs", [roles.action], is_held=False)
        logging = options.logging
        if _column_named(logging, table):
            roles = replace(roles, propensity=roles.propensity or logging)
            logging = None
        rewards, events = _rewards_and_events(options, roles, table, reader)
        logged_rewards = tuple(name for name in rewards if name not in events)
        log = _read_log(table, replace(roles, rewards=logged_rewards), options, reader)

        has_lists = has_list_rows(table, log.roles)
        is_repeat = repeated_rounds(log, has_lists)
        repeats = log.table.outcome("are duplicates", is_repeat)
        rows = log.table.filter(~is_repeat)
        log = replace(log, table=rows)
        if has_lists:
            log = by_slot(log, reader.spool)
            is_empty = rows.map(roles.action, lambda cells: lengths(lists_in(cells)) == 0)
            empty = rows.outcome("have an empty list", is_empty)
            rows.account(rows.n_rows - empty.rows, [repeats, empty])
        log = replace(log, roles=replace(log.roles, rewards=rewards))

        users = None
        if options.users is not None and not log.person:
            users = Users.read(reader.open(options.users, "users", table.header.names), log)
            log = replace(
                log,
                table=users.joined(log.table, reader.spool),
                user_keys=users.keys.names,
                user_columns=tuple(users.columns),
            )
        _check_columns(log, [name for name in log.roles.columns if name not in events])

        items = _open_items(options, ids["items"], log, reader)
        attribution = Attribution.of(events, log, items, reader)
        log = attribution.log
        pools = None
        if options.pool is not None:
            _check_pool_has_logging(logging, log.roles)
            pools = read_pools(options.pool, ids["pool"], reader, items, log, rows)
        return cls(
            log=log,
            rows=rows if has_lists else log.table,
            repeats=repeats,
            items=items,
            users=users,
            events=attribution,
            pools=pools,
            filters=Filters(len(items), pools.sets if pools else None, items.stock),
            logging=logging,
        )


def _rewards_and_events(
    options: Options, roles: Roles, table: Table, reader: Reader
) -> tuple[tuple[str, ...], dict[str, Events]]:
    """Return the names of all rewards, and the `Events` of those that come from event tables."""
    rewards = roles.rewards
    events = events_of(options)
    if events and options.reward == Options.reward:  # The default need not exist.
        present = [name for name in rewards if name in events or name in table.header]
        rewards = tuple(dict.fromkeys([*present, *events, *(options.guardrails or ())]))
    for name in events:
        if name not in rewards:
            note = f"The events {name!r} were not used: they are not in `reward`."
            reader.ledger.notes.append(note)
    return rewards, {name: rule for name, rule in events.items() if name in rewards}


def _read_log(table: Table, roles: Roles, options: Options, reader: Reader) -> LogTable:
    """Check that the table has rows and the columns of a round, and find its times."""
    table.require(roles.of_the_round)
    if not table.n_rows:
        raise ValueError(f"{table.name} has no rows")
    table.use({})  # So that it comes first in the ledger.
    table.account(0)
    user_column = _column_named(options.users, table)
    person = (user_column,) if user_column else ()
    log = LogTable(table, roles, person=person, context=tuple(listed(options.context)))
    return log.timed(options.time, reader.spool)


def _open_items(options: Options, item_id: str, log: LogTable, reader: Reader) -> Items:
    table = reader.open(options.items, "items", [item_id])
    table.require([name for name in reader.categorical if name not in log.table.header])
    has_times = log.clock is not None and (log.names_its_time or log.clock.is_plausible)
    features = None if options.features is None else listed(options.features)
    renamed = {usual: getattr(options, usual) for usual in STOCK_COLUMNS}
    table.require([name for name in renamed.values() if name])
    stock_columns = [name or usual for usual, name in renamed.items()]
    return read_items(table, features, has_times, stock_columns)


def _check_pool_has_logging(logging: Any, roles: Roles) -> None:
    if logging is None and not (roles.propensity or (roles.has_lists and roles.position)):
        raise ValueError(
            "`pool` needs `logging` or `propensity`, but both are None. If each item of a "
            "pool was as likely as any other, `logging` is 'uniform'"
        )


def _column_named(source: Any, table: Table) -> str | None:
    """Return the column of the log that `source` names, or None if it is not such a name."""
    name = source[0] if isinstance(source, list) and len(source) == 1 else source
    is_column = isinstance(name, str) and name in table.header and not os.path.exists(name)
    return table.header.spelling(name) if is_column else None


def _check_columns(log: LogTable, required: list[str]) -> None:
    covariates = [*filter(None, [log.position]), *log.context, *log.user_columns]
    if len(covariates) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"`context` must have at most {MAX_CONTEXT_COLUMNS} columns, but it has "
            f"{len(covariates)}"
        )
    for option, names in (("context", covariates), ("by", log.roles.by)):
        for name in names:
            if is_among(name, log.roles.of_the_round):
                raise ValueError(
                    f"`{option}` must hold only what is known before an item is chosen, but it has "
                    f"{name!r}"
                )
    log.table.require([*required, *covariates])
    if log.roles.count and log.roles.has_lists:
        raise ValueError(
            "`count` must not be given for lists: a row of totals does not say which rounds were "
            "in one request. Leave out `request`, and keep `position`"
        )
