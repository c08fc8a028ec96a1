"""The steps that `evaluate` and `learn` share: check the options, open the tables, run a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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
        study = run_study(part(passes), setup, choose, check, len(roles.rewards), options.alpha)
        reporter = Reporter(layout, self.dims, names[0], self.job.min_lifts)
        return reporter.report(study, [*self.notes, *sorted(passes.notes)])
