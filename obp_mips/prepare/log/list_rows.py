"""A log with one row per request, whose items and rewards are lists: read as a row per slot."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from ...read.columns import plain
from ...read.labels import combined, id_hashes, is_text
from ...read.spool import Spool
from ...read.table import Part, Table
from ...read.vectors import as_lists, lengths, lists_in, share_with_bars
from .roles import Roles
from .table import LogTable

POSITION = "position"
PLACE = "(place in the list)"


def has_list_rows(table: Table, roles: Roles) -> bool:
    """Whether each row of the log holds a list of items.

    The first reward decides, or else the ids' type, since an id may have brackets or bars itself.
    """
    head = table.head(100)
    name = roles.rewards[0] if roles.rewards else roles.action
    items, rewards = head.column(roles.action), head.column(name)
    holds_ids = is_text(rewards) and np.isnan(head.numbers(name)).all()
    return _has_lists(rewards) or ((holds_ids or not is_text(items)) and _has_lists(items))


def _has_lists(cells: pa.Array) -> bool:
    return share_with_bars(cells) > 0 or as_lists(cells) is not None


def by_slot(log: LogTable, spool: Spool) -> LogTable:
    """Return the log with a row for each slot. If it has no position, the slots count from 1.

    The item, rewards, propensity, count and position are unnested. Any other column is repeated for
    each slot, so a list there stays a vector.
    """
    table = log.table
    roles = replace(log.roles, position=log.position or POSITION, place=PLACE)
    per_slot = [roles.action, *roles.rewards, roles.propensity, roles.count, roles.position]
    names = [name for name in per_slot if name and name in table.header]
    head = table.head(10_000)
    of_ids = [name for name in roles.rewards if name in names and _holds_ids(head, name, roles)]
    parts = [_slots(replace(table, parts=[p]), names, of_ids, spool) for p in table.parts]
    slots = replace(log, table=replace(table.with_parts(parts), is_unnested=True), roles=roles)
    return slots if (log.position or POSITION) in table.header else numbered_from(slots, 1)


def numbered_from(log: LogTable, first_slot: int) -> LogTable:
    """Return the log with a position that counts each list's slots from `first_slot`."""

    def position(part: Part) -> pa.Array:
        return pa.array(part.column(PLACE).to_numpy() + first_slot)

    name = log.position or POSITION
    parts = [p.with_columns({name: partial(position, p)}, is_listed=False) for p in log.table.parts]
    return replace(log, table=replace(log.table, parts=parts))


def _holds_ids(head: Table, name: str, roles: Roles) -> bool:
    """Whether a reward lists the rewarded items: its lists are mostly shorter, and of shown ids."""
    shown, rewarded = lists_in(head.column(roles.action)), lists_in(head.column(name))
    is_shown = np.isin(_entries(rewarded), _entries(shown))
    is_shorter = np.mean(lengths(rewarded) < lengths(shown)) > 0.5
    return bool(is_shorter and is_shown.sum() >= 0.5 * len(is_shown))


def _entries(lists: pa.Array) -> np.ndarray:
    """Return a hash of each entry of the lists, combined with the number of its row."""
    row = np.repeat(np.arange(1, len(lists) + 1, dtype=np.uint64), lengths(lists))
    return combined([row, id_hashes(lists.flatten())])


def _slots(table: Table, names: list[str], of_ids: list[str], spool: Spool) -> Part:
    """Unnest the columns `names` of a table of one part. The first of them is the item.

    The rewards in `of_ids` list the ids of the rewarded items, and become a flag for each slot.
    """
    shown = lists_in(table.column(names[0]))
    sizes = lengths(shown)
    columns = {}
    for name in names:
        lists = shown if name == names[0] else lists_in(table.column(name))
        if name in of_ids:
            rewarded, slots = pd.Index(_entries(lists)), pd.Index(_entries(shown))
            row = np.repeat(np.arange(len(lists)), lengths(lists))
            is_stray = np.isin(np.arange(len(lists)), row[~rewarded.isin(slots) & (rewarded != 0)])
            table.refuse(is_stray, [name], "an item that was not shown")
            columns[name] = pa.array(slots.isin(rewarded))
        else:
            what = f"no list with an entry for each item in {names[0]!r}"
            table.refuse(lengths(lists) != sizes, [name], what)
            columns[name] = plain(lists.flatten(), table.name)
    parent = np.repeat(np.arange(table.n_rows), sizes)
    columns[PLACE] = pa.array(np.arange(len(parent)) - (sizes.cumsum() - sizes)[parent])
    stored = {name: spool.put(cells, cells.nbytes) for name, cells in columns.items()}
    return replace(table.parts[0].take(parent).with_columns(stored, is_listed=False), decimal=".")
