"""From whatever the user passed as a policy to the reader of its kind."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from ..checks import printable
from ..policies.recommenders import Factors, Ranked, Retrained, skips_of
from .arrays import ID, with_tables
from .factors import SupplyOf, read_factors
from .history import History, read_history
from .items import Items
from .log_view import LogView
from .nested import RANK, SCORE, ordering, unnested
from .policy import PROBABILITY, TablePolicy, read_probabilities, sums_to_one
from .pools import Pools
from .ranked import read_ranked
from .read.header import normal
from .read.sources import Reader
from .read.table import Table
from .retrained import Backtest
from .serving import Supply, served
from .span import Limits


@dataclass(frozen=True)
class PolicyReader:
    """`given` is the log as it was passed, and `rows` is that opened, with its lists whole."""

    reader: Reader
    items: Items
    log: LogView
    given: Any
    rows: Table
    limits: Limits
    pools: Pools | None

    @cached_property
    def _backtest(self) -> Backtest:
        clock = self.log.needs_time("`Retrained`")
        return Backtest(self.given, self.rows, clock, self.limits, self.reader)

    def read(self, source: Any, name: str, action: str) -> TablePolicy:
        """`action` is its own name for the item id."""
        if isinstance(source, Retrained):
            source = self._backtest.run(source, name, action)
        first = rule = _as_rule(source)

        @cache
        def supply(*keys: str) -> Supply:
            pools = None if first.beyond_pool or self.pools is None else self.pools.sets
            return Supply(pools, self.items.stock, self._history(first, name, action, keys))

        stated = [(self._scores(rule, name, action, lambda keys: supply(*keys)), rule)]
        own = supply(*stated[0][0].keys.names)
        while rule.fallback is not None and stated[-1][0].name != "uniform":
            rule, label = _as_rule(rule.fallback), name + "'s fallback" * len(stated)
            stated.append((self._scores(rule, label, action, lambda _: own), rule))
        return served(stated, own, self.log)

    def _scores(
        self, rule: Ranked | Factors, name: str, action: str, supply_of: SupplyOf
    ) -> TablePolicy:
        rule = with_tables(rule, name)
        if isinstance(rule, Factors):
            users = self.reader.open(rule.users, name, [*self.log.table.header.names, "vector", ID])
            items = self.reader.open(
                rule.items, f"{name}'s item factors", [action, "vector", "features"]
            )
            policy = read_factors(users, items, rule, self.items, self.log, supply_of)
            policy = policy.learned_from(items, self.items)
        else:
            policy = self._table(rule, name, action)
        slots = (key for key in policy.keys.names if normal(key) == normal(self.log.position or ""))
        return replace(policy, position=next(slots, None))

    def _table(self, rule: Ranked, name: str, action: str) -> TablePolicy:
        items, is_uniform = self.items, isinstance(rule.table, str) and rule.table == "uniform"
        table = None if is_uniform else self.reader.open(rule.table, name, [action, PROBABILITY])
        if table is not None:
            table = unnested(table, self.log)
            order = ordering(table.header, self.log)
            if order and (PROBABILITY not in table.header or not sums_to_one(table, self.log)):
                policy = read_ranked(table, order, rule, items, self.log, self.pools is not None)
                return policy.learned_from(table, items)
            if PROBABILITY not in table.header:
                lacks = table.header.lacks(PROBABILITY)
                raise ValueError(f"{lacks}. A policy needs it, or {RANK!r}, or {SCORE!r}")
        if rule.top_k is not None or rule.temperature is not None:
            raise ValueError(
                "`top_k` and `temperature` need ranks or scores, but "
                f"{printable(name)} gives probabilities"
            )
        if table is None:
            return TablePolicy.uniform(len(items))
        return read_probabilities(table, items, self.log, rule)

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


def _as_rule(source: Any) -> Ranked | Factors:
    return source if isinstance(source, Ranked | Factors) else Ranked(source)
