"""The steps that `evaluate` and `learn` share: check the options, open the tables, run a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..checks import check_integer, check_number
from ..estimation.setup import Setup
from ..estimation.source import Source
from ..estimation.study import run_study
from ..estimators import SNIPS
from ..options import Options
from ..progress import phase
from ..report.report import Report
from ..tables.layout import Layout
from ..tables.opening import listed, open_tables
from ..tables.passes import Passes
from ..tables.read.sources import Reader
from ..tables.read.table import Table
from ..tables.roles import Roles
from ..weights.catalog import Catalog
from .checked import WantedLift, checked_roles, checked_slot_weights, min_lifts
from .prepare import (
    catalog_of,
    estimators_for,
    estimators_on,
    weight_model,
    with_factors_as_context,
)
from .reports import Reporter


@dataclass(frozen=True)
class Job:
    options: Options
    roles: Roles
    ids: Mapping[str, str]
    min_lifts: Mapping[str, WantedLift]
    reader: Reader

    @classmethod
    def checked(cls, options: Options) -> Job:
        check_number(options.alpha, "alpha", 0, 1)
        check_integer(options.random_state, "random_state", 0)
        action = options.action
        ids = {"logs": action} if isinstance(action, str) else {"logs": "item_id", **action}
        roles = checked_roles(options, ids["logs"])
        reader = Reader(options.encoding, options.decimal, listed(options.categorical))
        return cls(options, roles, ids, min_lifts(options.min_lift, roles.rewards), reader)

    def open(self, target: Any, like: Opened | None = None) -> Opened:
        """`like` is an earlier opening, whose catalogue serves again."""
        phase("reading the tables")
        table, layout, notes = open_tables(self.options, target, self.roles, self.ids, self.reader)
        catalog, dims = (like.catalog, like.dims) if like else catalog_of(layout.items)
        if not listed(self.options.context) and self.options.users is None:
            layout = with_factors_as_context(layout, notes)
        return Opened(self, table, layout, catalog, dims, notes)


@dataclass(frozen=True)
class Opened:
    job: Job
    table: Table
    layout: Layout
    catalog: Catalog
    dims: Sequence[str]
    notes: Sequence[str]

    def evaluate(self, client: Any, part: Callable[[Source], Source] = lambda log: log) -> Report:
        layout, roles, options = self.layout, self.layout.roles, self.job.options
        model, seed = weight_model(self.catalog, layout), options.random_state
        slot_weights = checked_slot_weights(options.slot_weights, layout)
        setup = Setup(layout.targets, layout.logging, model, seed, roles.has_lists, slot_weights)
        check = SNIPS if layout.logging is not None or roles.propensity is not None else None
        names = estimators_for(options.estimators, check is not None)
        passes, choose = Passes(self.table, layout, client), partial(estimators_on, names, seed)
        earlier = passes.of(layout.earlier) if layout.earlier else None
        given = (len(roles.rewards), options.alpha, layout.span is not None, earlier)
        study = run_study(part(passes), setup, choose, check, *given)
        leaked = [layout.targets[k] for k, leak in study.runs[0].log.leaks.items() if leak.is_found]
        clean = [pair for pair in layout.factors if all(pair[0] is not one for one in leaked)]
        if len(clean) < len(layout.factors) and len(leaked) < len(layout.targets):
            # Those users' vectors would tell the other candidates' reward model what was clicked.
            return replace(self, layout=replace(layout, factors=clean)).evaluate(client, part)
        notes = [*(layout.span.notes(passes.omitted) if layout.span else ()), *self.notes]
        reporter = Reporter(layout, self.dims, names[0], self.job.min_lifts)
        return reporter.report(
            study, [*notes, *sorted(passes.notes)], passes.omitted.counts.total()
        )
