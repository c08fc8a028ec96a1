"""The steps that `evaluate` and `learn` share: check the options, open the tables, run a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..checks import check_integer, check_number
from ..estimation.setup import Setup
from ..estimation.source import Source
from ..estimation.study import Study, run_study
from ..estimators import SNIPS
from ..options import Options
from ..progress import phase
from ..report.report import Report
from ..tables.faults import Misfit
from ..tables.layout import Layout
from ..tables.opening import listed, open_tables
from ..tables.passes import Passes
from ..tables.read.sources import Reader
from ..tables.read.table import Table
from ..tables.roles import Roles
from ..weights.catalog import Catalog
from .arms import backtests
from .audit import UNTIMED_STOCK, Audit, audited, search_of
from .checked import WantedLift, checked_roles, checked_slot_weights, min_lifts
from .export import Export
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
        """The log is taken to be as stated, and searched only if it then proves not to be."""
        passes = Passes(self.table, self.layout, client)
        if self.layout.counts is None:  # The search of a few rows costs less than a second study.
            with suppress(Misfit):
                study = self._study(passes, part, Audit())
                whole = study.runs[0]
                is_contradicted = any(
                    one.having("logging_mismatch") for one in whole.evaluations.values()
                )
                if not (is_contradicted or search_of(self.layout).drifts(whole.log.survey.sample)):
                    return self._report(study, passes, client, part)
        phase("checking the log against what was stated")
        audit = audited(passes, self.layout)
        passes = passes.of(self.layout.sieved(audit.sieve))
        return self._report(self._study(passes, part, audit), passes, client, part)

    def _study(
        self, passes: Passes, part: Callable[[Source], Source], audit: Audit, arm: int | None = None
    ) -> Study:
        """Of the candidates or, by the first estimator alone, of one arm's policy."""
        layout, roles, options = self.layout, self.layout.roles, self.job.options
        model, seed = weight_model(self.catalog, layout), options.random_state
        of_lists = roles.has_lists, checked_slot_weights(options.slot_weights, layout)
        known = (
            layout.asking.replayed,
            (*audit.alerts, *[UNTIMED_STOCK] * layout.items.has_untimed_stock),
        )
        setup = Setup(layout.targets, layout.stated, model, seed, *of_lists, *known)
        choose = partial(estimators_on, self._estimators[: None if arm is None else 1], seed)
        given = (choose, SNIPS, len(roles.rewards), options.alpha)
        if arm is not None:
            return run_study(
                part(passes), replace(setup, targets={"": layout.asking.loggers[arm]}), *given
            )
        earlier = passes.of(layout.earlier) if layout.earlier else None
        return run_study(part(passes), setup, *given, layout.span is not None, earlier, True)

    @property
    def _estimators(self) -> list[str]:
        is_known = self.layout.logging is not None or self.layout.roles.propensity is not None
        return estimators_for(self.job.options.estimators, is_known)

    def _report(
        self, study: Study, passes: Passes, client: Any, part: Callable[[Source], Source]
    ) -> Report:
        layout, omitted = self.layout, passes.omitted
        leaked = [layout.targets[k] for k, leak in study.runs[0].log.leaks.items() if leak.is_found]
        clean = [pair for pair in layout.factors if all(pair[0] is not one for one in leaked)]
        if len(clean) < len(layout.factors) and len(leaked) < len(layout.targets):
            # Those users' vectors would tell the other candidates' reward model what was clicked.
            return replace(self, layout=replace(layout, factors=clean)).evaluate(client, part)
        notes = [*(layout.span.notes(omitted) if layout.span else ())]
        notes += [f"Of the log's rounds, these were left out: {omitted}."] * bool(omitted.counts)
        reporter = Reporter(
            layout,
            self.dims,
            self._estimators[0],
            self.job.min_lifts,
            Export(passes.on_threads(), self.table, layout),
        )
        notes += [*self.notes, *sorted(passes.notes)]
        tested = {}
        if arms := layout.asking.arms:
            phase("predicting each arm from the others")

            def predict(source: Source, arm: int) -> Study:
                return self._study(passes, lambda _: source, Audit(), arm)

            tested = backtests(part(passes), list(arms.policies), predict, self.job.options.alpha)
        return reporter.report(study, notes, omitted.counts.total(), tested)
