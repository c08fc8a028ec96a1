"""From whatever the user passed as a policy to the reader of its kind."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from ...policies.keyed import Filters
from ...policies.recommenders import Factors, Ranked, Retrained, skips_of
from ...read.sources import Reader
from ...read.table import Table
from ...validation import printable
from ..items.catalogue import Items
from ..log.key_columns import PROBABILITY
from ..log.span import Limits
from ..log.table import LogTable
from .arrays import ID, with_tables
from .factors import HistoryOf, read_factors
from .functions import Caller, is_function
from .history import History, read_history
from .nested import ordering, unnested, with_the_logs_ids
from .ranked import read_ranked
from .retrained import Backtest
from .scores import Scores, as_rule, is_uniform, read_probabilities, sums_to_one
from .serving import PolicyTable, note_policy, served


@dataclass(frozen=True)
class PolicyReader:
    """Reads each policy against one log and catalogue.

    `rows` is the log before any lists in it were unnested. `original_log` is the log as the user
    passed it, or None if rows were dropped from it or rewards added.
    """

    reader: Reader
    items: Items
    log: LogTable
    original_log: Any
    rows: Table
    limits: Limits
    filters: Filters
    caller: Caller

    @cached_property
    def _backtest(self) -> Backtest:
        self.log.require_clock("`Retrained`")
        time = self.log.times(self.rows, is_needed=True)
        return Backtest(self.original_log, self.rows, time, self.limits, self.reader)

    def read(self, source: Any, name: str, action: str) -> PolicyTable:
        """Read a policy with its fallbacks and history. `action` is its name for the item id."""
        if isinstance(source, Retrained):
            source = self._backtest.run(source, name, action)
        first = rule = as_rule(source)
        filters = replace(self.filters, pools=None) if first.beyond_pool else self.filters
        has_pools = filters.pools is not None

        @cache
        def history_of(*keys: str) -> History | None:
            return self._history(first, name, action, keys)

        scores = self._scores(rule, name, action, has_pools, lambda keys: history_of(*keys))
        history = history_of(*scores.keys.names)
        stated = [(scores, rule)]
        while rule.fallback is not None and not scores.is_uniform:
            rule = as_rule(rule.fallback)
            label = name + "'s fallback" * len(stated)
            scores = self._scores(rule, label, action, has_pools, lambda _: history)
            stated.append((scores, rule))
        if history is not None:
            filters = Filters(len(self.items), filters.pools, filters.stock, history.skips)
        table = served(stated, filters, history, self.items, self.log)
        note_policy(table, self.log)
        return table

    def _scores(
        self, rule: Ranked | Factors, name: str, action: str, has_pools: bool, history_of: HistoryOf
    ) -> Scores:
        if isinstance(rule, Ranked) and is_function(rule.table):
            rule = replace(rule, table=self.caller.scores(rule.table, name, action, has_pools))
        rule = with_tables(rule, name)
        items, log = self.items, self.log
        if isinstance(rule, Factors):
            users = self.reader.open(rule.users, name, [*log.table.header.names, "vector", ID])
            expected = [action, "vector", "features"]
            item_table = self.reader.open(rule.items, f"{name}'s item factors", expected)
            return read_factors(
                users, item_table, rule, items, log, has_pools=has_pools, history_of=history_of
            )
        table = None
        if not is_uniform(rule.table):
            table = unnested(self.reader.open(rule.table, name, [action, PROBABILITY]), log)
            if table.is_unnested or ID not in table.header:
                table = with_the_logs_ids(table, log)
            order = ordering(table.header, log)
            if PROBABILITY not in table.header or (order and not sums_to_one(table, log)):
                log_has_pools = self.filters.pools is not None
                return read_ranked(table, order, rule, items, log, has_pools=log_has_pools)
        if rule.top_k is not None or rule.temperature is not None:
            raise ValueError(
                "`top_k` and `temperature` need ranks or scores, but "
                f"{printable(name)} gives probabilities"
            )
        if table is None:
            return Scores("uniform")
        return read_probabilities(table, items, log, has_fallback=rule.fallback is not None)

    def _history(
        self, rule: Ranked | Factors, name: str, action: str, keys: Sequence[str]
    ) -> History | None:
        kind, tables = skips_of(rule)
        for skip in tables:
            is_word = isinstance(skip, str) and skip.isalpha() and not os.path.exists(skip)
            if is_word or isinstance(skip, bool):
                raise ValueError(
                    f"`skip` must be 'clicked', 'shown' or a table, but it is {skip!r}"
                )
        source = tables[0] if len(tables) == 1 else tables
        table = self.reader.open(source, f"{name}'s `skip`", [action]) if tables else None
        if kind == "shown" and self.log.roles.sample_weight:
            raise ValueError(
                "`skip` must not be 'shown' in a thinned log, which lacks most of what was. Pass "
                "that as a table"
            )
        return read_history(kind, table, keys, self.items, self.log) if kind or table else None
