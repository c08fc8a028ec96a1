"""The steps that `evaluate` and `learn` share: check the options, open the tables, run a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..estimation.setup import Setup
from ..estimation.source import Source
from ..estimation.study import run_study
from ..progress import phase
from ..report.report import Report
from ..tables.layout import Layout
from ..tables.opening import listed, open_tables
from ..tables.passes import Passes
from ..tables.read.sources import Reader
from ..tables.read.table import Table
from ..tables.roles import Roles
from ..weights.catalog import Catalog
from .options import WantedLift, checked_roles, checked_slot_weights
from .prepare import catalog_of, estimators_for, recipes_for, weight_model, with_factors_as_context
from .reports import Reporter


@dataclass(frozen=True)
class Job:
    """`tables` are the logs, the items, the logging policy and the users, as they were passed."""

    tables: tuple[Any, Any, Any, Any]
    roles: Roles
    ids: Mapping[str, str]
    context: Sequence[str]
    features: Sequence[str] | None
    reader: Reader

    @classmethod
    def checked(
        cls,
        tables: tuple[Any, Any, Any, Any],
        action: str | Mapping[str, str],
        reward: str | Sequence[str],
        propensity: str | None,
        position: str | None,
        cluster: str | None,
        request: str | None,
        by: str | Sequence[str] | None,
        context: Sequence[str],
        features: Sequence[str] | None,
        categorical: Sequence[str],
        encoding: str | None,
        decimal: str | None,
    ) -> Job:
        ids = {"logs": action} if isinstance(action, str) else {"logs": "item_id", **action}
        roles = checked_roles(ids["logs"], reward, propensity, position, cluster, request, by)
        chosen, reader = (
            None if features is None else listed(features),
            Reader(encoding, decimal, listed(categorical)),
        )
        return cls(tables, roles, ids, listed(context), chosen, reader)

    def open(self, target: Any, like: Opened | None = None) -> Opened:
        """`like` is an earlier opening, whose catalogue serves again."""
        phase("reading the tables")
        logs, items, logging, users = self.tables
        given = (logs, items, target, logging, users, self.roles)
        table, layout, notes = open_tables(
            *given, ids=self.ids, context=self.context, features=self.features, reader=self.reader
        )
        catalog, dims = (like.catalog, like.dims) if like else catalog_of(layout.items)
        if not self.context and users is None:
            layout = with_factors_as_context(layout, notes)
        return Opened(table, layout, catalog, dims, notes)


@dataclass(frozen=True)
class Opened:
    table: Table
    layout: Layout
    catalog: Catalog
    dims: Sequence[str]
    notes: Sequence[str]

    def evaluate(
        self,
        client: Any,
        alpha: float,
        seed: int,
        estimators: Sequence[str] | None,
        slot_weights: Sequence[float] | None = None,
        min_lifts: Mapping[str, WantedLift] | None = None,
        source: Callable[[Source], Source] = lambda passes: passes,
    ) -> Report:
        layout, roles = self.layout, self.layout.roles
        model = weight_model(self.catalog, layout)
        setup = Setup(layout.targets, layout.logging, model, roles.propensity is not None, seed)
        setup = replace(
            setup,
            has_lists=roles.has_lists,
            slot_weights=checked_slot_weights(slot_weights, layout),
        )
        names, passes = (
            estimators_for(estimators, setup.has_ips),
            Passes(self.table, layout, client),
        )
        choose = partial(recipes_for, names, seed)
        study = run_study(source(passes), setup, choose, len(roles.rewards), alpha)
        reporter = Reporter(layout, self.dims, names[0], min_lifts or {})
        return reporter.report(study, [*self.notes, *sorted(passes.notes)])
