"""The steps that `evaluate` and `learn` share: check the options, open the tables, run a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..alerts import Alert
from ..engine.protocol import Fitted
from ..engine.setup import Setup
from ..engine.source import Source
from ..engine.study import Study, run_study
from ..estimators import ESTIMATORS, LOG_ONLY
from ..log import rounds as sampled
from ..options import Options, listed
from ..prepare.events.options import events_of
from ..prepare.inputs import Inputs, by_name, id_columns, with_policies
from ..prepare.log.roles import Roles
from ..prepare.opening import Opened
from ..prepare.rounds import Rounds
from ..progress import phase
from ..read.sources import Reader
from ..report.report import Report
from ..validation import check_integer, check_number
from ..verdicts.results import Backtest
from ..weights.catalog import Catalog
from . import arms
from .audit import UNTIMED_STOCK, audited, search_of
from .export import Export
from .models import catalog_of, estimators_for, estimators_on, weight_model, with_factors_as_context
from .record import record_of
from .reports import Reporter
from .validated_options import checked_roles, checked_slot_weights, guardrails_of, min_lifts

Part = Callable[[Source], Source]
Backtests = dict[int, dict[str, Backtest]]  # By the reward's number, and by the arm's name.


@dataclass(frozen=True)
class Job:
    """The checked options of one call, and the reader that its tables share."""

    options: Options
    roles: Roles
    ids: Mapping[str, str]
    reader: Reader

    @classmethod
    def checked(cls, options: Options) -> Job:
        check_number(options.alpha, "alpha", 0, 1)
        check_integer(options.random_state, "random_state", 0)
        if not isinstance(options.sequential, bool):
            raise TypeError(f"`sequential` must be True or False, but it is {options.sequential!r}")
        action = options.action
        ids = {"logs": action} if isinstance(action, str) else {"logs": "item_id", **action}
        roles = checked_roles(options, ids["logs"])
        reader = Reader(options.encoding, options.decimal, listed(options.categorical))
        min_lifts(options.min_lift, [*roles.rewards, *events_of(options)])
        return cls(options, roles, ids, reader)

    def prepare(self, target: Any, client: Any = None, like: Prepared | None = None) -> Prepared:
        """Read the tables and the candidates in `target`, and decode the log.

        If `like` is given, its log, items and pools are used again.
        """
        phase("reading the tables")
        named, options = by_name(target), self.options
        ids = id_columns(self.ids, list(named))
        opened = like.opened if like else Opened.of(options, self.roles, ids, self.reader)
        inputs = with_policies(opened, named, options, ids, self.reader)
        catalog, dims = (like.catalog, like.dims) if like else catalog_of(inputs.items)
        if not listed(options.context) and inputs.users is None:
            inputs = with_factors_as_context(inputs, self.reader.ledger.notes)
        phase("preparing the log")
        return Prepared(self, opened, Rounds.of(inputs, self.reader.spool, client), catalog, dims)


@dataclass(frozen=True)
class Prepared:
    """A job whose log is decoded, and ready to be evaluated."""

    job: Job
    opened: Opened
    rounds: Rounds
    catalog: Catalog
    dims: Sequence[str]

    @property
    def inputs(self) -> Inputs:
        return self.rounds.inputs

    def evaluate(self, part: Part = lambda log: log) -> Report:
        """Run the study on a `part` of the log, and build the report.

        The log is audited for faulty days, slots or keys only if it has impossible rounds, or if a
        first study finds a misfit.
        """
        rounds, inputs = self.rounds, self.inputs
        study = None
        # The search of a few counted rows costs less than a second study.
        if not (rounds.has_impossible or inputs.roles.count):
            study, backtests = self._studies(rounds, part, ())
        if study is None or _is_suspect(study, inputs):
            phase("checking the log against what was stated")
            rounds, alerts = audited(rounds)
            study, backtests = self._studies(rounds, part, alerts)
        leaked = [inputs.targets[k] for k, leak in study.runs[0].log.leaks.items() if leak.is_found]
        clean = [pair for pair in inputs.factors if all(pair[0] is not one for one in leaked)]
        if len(clean) < len(inputs.factors) and len(leaked) < len(inputs.targets):
            # Those users' vectors would tell the other candidates' reward model what was clicked.
            rounds = Rounds.of(replace(inputs, factors=clean), rounds.spool, rounds.cluster)
            return replace(self, rounds=rounds).evaluate(part)
        return self._report(rounds, study, backtests)

    def _report(self, rounds: Rounds, study: Study, backtests: Backtests) -> Report:
        """Judge the study's candidates, and add what became of the tables' rows and columns."""
        inputs, options, ledger = self.inputs, self.job.options, self.job.reader.ledger
        rounds.account()
        notes = list(rounds.notes)
        if rounds.reasons:
            notes.append(f"Of the log's rounds, these were not judged: {rounds.reasons}.")
        reporter = Reporter(
            inputs,
            self.dims,
            estimator=self._estimators[0],
            min_lifts=min_lifts(options.min_lift, inputs.roles.rewards),
            export=Export(replace(rounds, cluster=None)),
            guardrails=guardrails_of(options),
            strictness=study.strictness,
        )
        n_left_out = rounds.n_left_out + inputs.repeats.rows
        command = "learn" if options.target is None else "evaluate"
        return replace(
            reporter.report(study, [*notes, *ledger.notes], n_left_out, backtests),
            columns=ledger.columns,
            outcomes={table: tuple(rows) for table, rows in ledger.rows.items()},
            remarks=tuple(dict.fromkeys(ledger.remarks)),
            tables={name: [table.name] for name, table in inputs.targets.items()},
            record=record_of(options, command, self.job.reader),
        )

    def _studies(
        self, rounds: Rounds, part: Part, alerts: tuple[Alert, ...]
    ) -> tuple[Study, Backtests]:
        """Return the study of the candidates, and the backtest of each A/B arm."""
        inputs, options = self.inputs, self.job.options
        setup = self._setup(alerts)
        study_of = partial(
            run_study,
            check=LOG_ONLY,
            n_rewards=len(inputs.roles.rewards),
            alpha=options.alpha,
            is_sequential=options.sequential,
        )

        def predict(source: Source, arm: int) -> Study:
            of_arm = replace(setup, targets={"": list(inputs.loggers.values())[arm].policy})
            return study_of(
                source, of_arm, partial(estimators_on, self._estimators[:1], setup.seed)
            )

        backtests: Backtests = {}
        if inputs.roles.arm:
            backtests = arms.backtests(part(rounds), list(inputs.loggers), predict)
            setup = replace(setup, alerts=(*setup.alerts, *arms.alerts_for(backtests.get(0, {}))))
        fits_models = not all(isinstance(ESTIMATORS[name], Fitted) for name in self._estimators)
        is_short = rounds.n_rows < sampled.SAMPLE_ROUNDS
        study = study_of(
            part(rounds),
            setup,
            partial(estimators_on, self._estimators, setup.seed),
            has_times=inputs.span is not None,
            earlier=rounds.earlier() if fits_models and is_short else None,
            has_parts=True,
        )
        return study, backtests

    def _setup(self, alerts: tuple[Alert, ...]) -> Setup:
        """Return what the engine needs of the tables, with their warnings after these `alerts`."""
        inputs, roles, options = self.inputs, self.inputs.roles, self.job.options
        alerts += tuple(dict.fromkeys(self.job.reader.ledger.alerts))
        if inputs.items.has_untimed_stock:
            alerts += (UNTIMED_STOCK,)
        twins = {f"{name}\0, like for like": name for name in inputs.twins}
        tables = dict(inputs.targets) | {twin: inputs.twins[name] for twin, name in twins.items()}
        return Setup(
            targets={name: table.policy for name, table in tables.items()},
            twins=twins,
            predictions=inputs.predicted.predictions if inputs.predicted else None,
            logging=inputs.stated,
            model=weight_model(self.catalog, inputs),
            seed=options.random_state,
            has_lists=roles.has_lists and not roles.sample_weight,
            slot_weights=checked_slot_weights(options.slot_weights, inputs),
            reference=inputs.replayed,
            alerts=alerts,
            lost=[(roles.rewards.index(name), lost) for name, lost in inputs.events.lost],
        )

    @property
    def _estimators(self) -> list[str]:
        is_known = bool(self.inputs.loggers or self.inputs.roles.propensity)
        return estimators_for(self.job.options.estimators, is_known)


def _is_suspect(study: Study, inputs: Inputs) -> bool:
    """Whether some day, slot or key of the log may not follow the stated policy."""
    whole = study.runs[0]
    is_contradicted = any(one.having("logging_mismatch") for one in whole.evaluations.values())
    return is_contradicted or search_of(inputs).drifts(whole.log.summary.sample)
