"""`reward_model`: the team's own predictions, from a table, a column of the pool or a function."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...numerics.categories import group
from ...policies.lists import REPEATED, Lists
from ...policies.predictions import Predictions
from ...read.numbers import as_numbers
from ...read.sources import Reader
from ...read.table import Table
from ...read.times import Clock
from ...read.vectors import lengths, lists_in
from ...validation import some
from ..items.catalogue import Items
from ..log.key_columns import ITEM, key_columns, split_header
from ..log.keys import Keys, version_column
from ..log.table import LogTable
from .functions import Caller, is_function
from .nested import SCORE, ordering
from .pools import Pools
from .scores import MAX_POLICY_ROWS

NAME, PREDICTION = "reward_model", "prediction"


@dataclass(frozen=True)
class PredictionTable:
    """A round finds its list of `predictions` by the `keys`, or else in `of_round`."""

    predictions: Predictions
    keys: Keys = field(default_factory=Keys)
    of_round: np.ndarray | None = None

    def find(self, rounds: Table, number: np.ndarray, time: np.ndarray | None) -> np.ndarray:
        key = self.keys.find(rounds, time) if self.of_round is None else self.of_round[number]
        return np.where(key < 0, len(self.predictions.lists.starts) - 2, key)


def read_predictions(source: Any, reader: Reader, caller: Caller) -> PredictionTable:
    log, items, pools = caller.log, caller.items, caller.pools
    action = log.roles.action
    if isinstance(source, str) and not os.path.exists(source):
        if pools is not None and source in pools.table.header:
            return _of_pools(pools, source, items, log)
        if source.isidentifier():
            why = pools.table.header.lacks(source) if pools else f"there is no file {source!r}"
            raise ValueError(f"`{NAME}` must be a table or a column of the `pool`, but {why}")
    if is_function(source):
        source = caller.scores(source, NAME, action, has_pools=True)
    table = reader.open(source, NAME, [action])
    table.check_size(MAX_POLICY_ROWS)
    column = _column_of(table, log)
    used = {table.id: ITEM, column: PREDICTION}
    names, _ = key_columns(table, log, used, items.described, may_lack_keys=True)
    keys, key = Keys.of_rows(table, names)
    keys, key = keys.dated(table, key, version_column(table, log), log)
    item, values = items.find(table, table.id), table.numbers(column)
    table.refuse(~np.isfinite(values), [column], "a prediction that is not a finite number")
    lacking = table.outcome("name an item that the catalogue lacks", item < 0, [table.id])
    table.account(table.n_rows - lacking.rows, [lacking])
    lists, is_repeat = _lists(key, len(keys), item, values, table.name)
    table.refuse(is_repeat, [*keys.names, table.id], "a second prediction for one key and item")
    return PredictionTable(Predictions(table.name, lists), keys)


def _column_of(table: Table, log: LogTable) -> str:
    """Find the predictions: in `PREDICTION`, a column named like a score, or the only one left."""
    table.require([table.id])
    others = split_header(table, [table.id, *version_column(table, log)], log)[1]
    if PREDICTION in table.header:
        return table.header.spelling(PREDICTION)
    only_other = others[0] if len(others) == 1 else None
    if column := ordering(table.header, log).get(SCORE, only_other):
        return column
    raise ValueError(
        f"`{NAME}` must have a column {PREDICTION!r}, but {table.name} has {some(table.names)}"
    )


def _of_pools(pools: Pools, column: str, items: Items, log: LogTable) -> PredictionTable:
    """Read predictions from a column of the pools' table, which holds lists if the pools do."""
    table = pools.table
    of_round = None
    table.use({column: PREDICTION})
    if pools.of_round is None:
        time = Clock.of(table, pools.dated[0]).checked(table) if pools.keys.versions else None
        n_keys = len(pools.keys)
        key = pools.keys.find(table, time)
    else:
        n_keys = table.n_rows
        key = of_round = np.arange(n_keys)
        if log.roles.place is not None:
            of_round = np.repeat(key, lengths(lists_in(table.column(log.roles.action))))
    if pools.has_lists:
        ids, cells = (lists_in(table.column(name)) for name in (pools.column, column))
        what = f"no prediction for each item in {pools.column!r}"
        table.refuse(lengths(ids) != lengths(cells), [column], what)
        key = np.repeat(key, lengths(ids))
        item = items.ids.find(ids.flatten())
        values = as_numbers(cells.flatten(), ".")
    else:
        item, values = items.find(table, pools.column), table.numbers(column)
    name = f"column {column!r}"
    lists = _lists(key, n_keys, np.where(np.isfinite(values), item, -1), values, name)[0]
    return PredictionTable(Predictions(name, lists), pools.keys, of_round)


def _lists(
    key: np.ndarray, n_keys: int, item: np.ndarray, values: np.ndarray, name: str
) -> tuple[Lists, np.ndarray]:
    """Return each key's list of known items, and a mask of the rows that repeat an item."""
    is_known = item >= 0
    is_repeat = np.zeros(len(item), bool)
    if not is_known.any():
        raise ValueError(f"`{NAME}` must have a number for some of the items, but {name} has none")
    key, item, values = key[is_known].astype(np.int32), item[is_known], values[is_known]
    members, starts = group(key, n_keys)
    lists, flags = Lists.of(starts, members, item, values, values)
    is_repeat[is_known] = flags & REPEATED > 0
    return lists.with_empty(), is_repeat
