"""The steps that `evaluate` and `learn` share: check the options, open the tables, run a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..alerts import Alert
from ..checks import check_integer, check_number
from ..decision.results import Backtest
from ..estimation.setup import Setup
from ..estimation.source import Source
from ..estimation.study import Study, run_study
from ..estimators import LOG_ONLY
from ..options import Options, listed
from ..progress import phase
from ..report.report import Report
from ..tables.events import events_of
from ..tables.faults import Misfit
from ..tables.layout import Layout
from ..tables.opening import open_tables
from ..tables.passes import Passes
from ..tables.read.sources import Reader
from ..tables.read.table import Table
from ..tables.roles import Roles
from ..weights.catalog import Catalog
from . import arms
from .audit import UNTIMED_STOCK, audited, search_of
from .checked import checked_roles, checked_slot_weights, min_lifts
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
    reader: Reader

    @classmethod
    def checked(cls, options: Options) -> Job:
        check_number(options.alpha, "alpha", 0, 1)
        check_integer(options.random_state, "random_state", 0)
        action = options.action
        ids = {"logs": action} if isinstance(action, str) else {"logs": "item_id", **action}
        roles = checked_roles(options, ids["logs"])
        reader = Reader(options.encoding, options.decimal, listed(options.categorical))
        min_lifts(options.min_lift, [*roles.rewards, *events_of(options)])
        return cls(options, roles, ids, reader)

    def open(self, target: Any, like: Opened | None = None) -> Opened:
        """`like` is an earlier opening, whose catalogue serves again."""
        phase("reading the tables")
        table, layout, notes = open_tables(self.options, target, self.roles, self.ids, self.reader)
        catalog, dims = (like.catalog, like.dims) if like else catalog_of(layout.items)
        if not listed(self.options.context) and layout.users is None:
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
        passes, layout, study = Passes(self.table, self.layout, client), self.layout, None
        if layout.counts is None:  # The search of a few rows costs less than a second study.
            with suppress(Misfit):
                study, tested = self._studies(passes, part, ())
        if study is None or _is_suspect(study, layout):
            phase("checking the log against what was stated")
            audit = audited(passes, layout)
            passes = passes.of(layout.sieved(audit.sieve))
            study, tested = self._studies(passes, part, audit.alerts)

        leaked = [layout.targets[k] for k, leak in study.runs[0].log.leaks.items() if leak.is_found]
        clean = [pair for pair in layout.factors if all(pair[0] is not one for one in leaked)]
        if len(clean) < len(layout.factors) and len(leaked) < len(layout.targets):
            # Those users' vectors would tell the other candidates' reward model what was clicked.
            return replace(self, layout=replace(layout, factors=clean)).evaluate(client, part)
        omitted, export = passes.omitted, Export(passes.on_threads(), self.table, layout)
        notes = [*(layout.span.notes(omitted) if layout.span else ())]
        notes += [f"Of the log's rounds, these were left out: {omitted}."] * bool(omitted.counts)
        notes += [*self.notes, *sorted(passes.notes)]
        wanted = min_lifts(self.job.options.min_lift, layout.roles.rewards)
        reporter = Reporter(layout, self.dims, self._estimators[0], wanted, export)
        report = reporter.report(study, notes, omitted.counts.total() + layout.n_repeats, tested)
        return replace(report, columns=self.job.reader.ledger)

    def _studies(
        self, passes: Passes, part: Callable[[Source], Source], alerts: tuple[Alert, ...]
    ) -> tuple[Study, dict[int, dict[str, Backtest]]]:
        """That of the candidates, and those of any arms."""
        layout, roles, options = self.layout, self.layout.roles, self.job.options
        model, seed = weight_model(self.catalog, layout), options.random_state
        of_lists = (
            roles.has_lists and not roles.sample_weight,
            checked_slot_weights(options.slot_weights, layout),
        )
        alerts += tuple(dict.fromkeys(self.job.reader.alerts))
        alerts += (UNTIMED_STOCK,) * layout.items.has_untimed_stock
        setup = Setup(
            layout.targets, layout.stated, model, seed, *of_lists, layout.asking.replayed, alerts
        )
        given, tested = (LOG_ONLY, len(roles.rewards), options.alpha), {}

        def predict(source: Source, arm: int) -> Study:
            own = replace(setup, targets={"": layout.asking.loggers[arm]})
            return run_study(
                source, own, partial(estimators_on, self._estimators[:1], seed), *given
            )

        if layout.asking.arms:
            tested = arms.backtests(
                part(passes), list(layout.asking.arms.policies), predict, options.alpha
            )
            setup = replace(setup, alerts=(*alerts, *arms.alerts_for(tested.get(0, {}))))
        choose, earlier = (
            partial(estimators_on, self._estimators, seed),
            passes.of(layout.earlier) if layout.earlier else None,
        )
        return run_study(
            part(passes), setup, choose, *given, layout.span is not None, earlier, True
        ), tested

    @property
    def _estimators(self) -> list[str]:
        is_known = self.layout.logging is not None or self.layout.roles.propensity is not None
        return estimators_for(self.job.options.estimators, is_known)


def _is_suspect(study: Study, layout: Layout) -> bool:
    whole = study.runs[0]
    is_contradicted = any(one.having("logging_mismatch") for one in whole.evaluations.values())
    return is_contradicted or search_of(layout).drifts(whole.log.survey.sample)
