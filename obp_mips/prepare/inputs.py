"""Everything that a run was given, read and settled: the tables, the policies and the span."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..options import Options
from ..policies import Policy
from ..policies.arms import Arms
from ..policies.recommenders import Factors, Ranked
from ..policies.served import Replayed
from ..read.formats.folders import stem_of
from ..read.header import normal
from ..read.labels import is_empty
from ..read.sources import Reader
from ..read.table import Part
from ..read.times import AMBIGUOUS
from ..read.vectors import vector_length
from ..validation import some
from .log.keys import Keys
from .log.list_rows import numbered_from
from .log.roles import Roles
from .log.span import Limits, Span
from .log.table import LogTable, is_among
from .log.unnamed_roles import mixed_positions, unnamed_propensities, unnamed_weights
from .opening import Opened
from .policies.arrays import is_arrays
from .policies.functions import CONTEXT, Caller, is_function, with_context_numbers
from .policies.like_for_like import twin_of
from .policies.predictions import PredictionTable, read_predictions
from .policies.reader import PolicyReader
from .policies.replay import replay
from .policies.serving import PolicyTable

TABLES = ("logs", "items", "target", "logging", "pool")
MAX_CANDIDATES = 200
MAX_ARMS = 20
MAX_SEGMENT_KEYS = 30


@dataclass(frozen=True)
class Inputs(Opened):
    """The opened tables, with the policies.

    Attributes
    ----------
    loggers
        The stated logging policies, by arm. The first is the control.
    replayed, replayed_rows
        With none stated: what the propensities show of it, and each round's row of that.
    context
        Each column's length if it holds vectors, and otherwise 0.
    twins
        By candidate: the same, served with production's exploration, if that is another policy.
    factors
        Further context, for each key of some policies.
    """

    targets: Mapping[str, PolicyTable]
    loggers: Mapping[str, PolicyTable]
    context: Mapping[str, int]
    replayed: Replayed | None = None
    replayed_rows: np.ndarray | None = None
    span: Span | None = None
    factors: Sequence[tuple[PolicyTable, np.ndarray]] = ()
    twins: Mapping[str, PolicyTable] = field(default_factory=dict)
    predicted: PredictionTable | None = None

    @property
    def roles(self) -> Roles:
        return self.log.roles

    @property
    def control(self) -> PolicyTable | None:
        return next(iter(self.loggers.values()), None)

    @property
    def stated(self) -> Policy | None:
        """The logging policy, with all of its arms."""
        policies = tuple(table.policy for table in self.loggers.values())
        return Arms(policies, len(self.items)) if self.roles.arm else next(iter(policies), None)

    @property
    def policies(self) -> list[PolicyTable]:
        return [*self.loggers.values(), *self.targets.values()]

    @property
    def key_columns(self) -> list[str]:
        names = [name for policy in self.policies for name in policy.columns]
        names += self.predicted.keys.names if self.predicted else ()
        return [*names, *(self.pools.keys.names if self.pools else ()), *self.log.user_keys]

    @property
    def context_names(self) -> list[str]:
        """The table's column behind each column of the rounds' context."""
        names = [name for name, length in self.context.items() for _ in range(length or 1)]
        return names + [policy.name for policy, table in self.factors for _ in table.T]


def id_columns(given: Mapping[str, str], candidates: Sequence[str]) -> dict[str, str]:
    """The item id's name in each table. One that is not given is that of the log."""
    if unknown := [name for name in given if name not in (*TABLES, *candidates)]:
        raise ValueError(
            f"A key of `action` must be one of {list(TABLES)} or a candidate's name, but it has "
            f"{unknown[0]!r}"
        )
    return dict.fromkeys(TABLES, given["logs"]) | dict(given)


def with_policies(
    opened: Opened,
    named: Mapping[str, Any],
    options: Options,
    ids: Mapping[str, str],
    reader: Reader,
) -> Inputs:
    """Read the candidates in `named`, the logging policies and any reward model."""
    log = with_context_numbers(opened.log)
    limits = Limits.of(options, list(named), opened.log.clock)
    for option in limits.given:
        log.needs_time(f"`{option}`")
    is_as_given = not (opened.repeats.rows or opened.events.rewards)
    given = options.logs if is_as_given else None
    caller = Caller(log, opened.items, opened.pools)
    given_tables = (opened.items, log, given, opened.rows, limits, opened.filters, caller)
    read = PolicyReader(reader, *given_tables).read
    targets = {name: read(one, name, ids.get(name, ids["target"])) for name, one in named.items()}
    loggers = {
        arm: read(one, f"arm {arm}" if log.roles.arm else "logging", ids["logging"])
        for arm, one in _by_arm(opened.logging, log).items()
    }
    production, twins = next(iter(loggers.values()), None), {}
    for name, table in targets.items():
        if production and (twin := twin_of(table, production, opened.items, log)):
            twins[name] = twin
    slots = [p.policy.slots[0] for p in (*targets.values(), *loggers.values()) if p.policy.slots]
    has_no_positions = (
        log.roles.place is not None and (log.position or "") not in opened.rows.header
    )
    if has_no_positions and any(slot.min() == 0 for slot in slots):  # A policy counts them from 0.
        log = numbered_from(log, 0)
        targets, loggers, twins = map(_from_zero, (targets, loggers, twins))
    log = _with_user(log, next(iter(loggers.values()), None), opened.pools is not None)
    context = _context(log, [*targets.values(), *loggers.values()])
    inputs = Inputs(
        **vars(replace(opened, log=log)), targets=targets, loggers=loggers, context=context
    )
    inputs = replace(inputs, twins=twins)
    if options.reward_model is not None:
        inputs = replace(inputs, predicted=read_predictions(options.reward_model, reader, caller))
    if not loggers and (found := replay(log, opened.items, opened.filters)):
        inputs = replace(inputs, replayed=found[0], replayed_rows=found[1])
    inputs = replace(inputs, span=_span(inputs, limits))
    _note_columns(inputs)
    return inputs


def _by_arm(logging: Any, log: LogTable) -> dict[str, Any]:
    """Return the logging policy of each arm. A single policy serves all, as in an A/A test."""
    if log.roles.arm is None:
        if isinstance(logging, Mapping):
            raise ValueError(
                "A `logging` policy for each arm needs the log's column of arms, but `arm` is None"
            )
        return {} if logging is None else {"": logging}
    if logging is not None and not isinstance(logging, Mapping):
        arms = Keys.of(log.table, [log.roles.arm]).values[0].values.to_pylist()
        logging = dict.fromkeys(sorted(arms), logging)
    stated = {str(arm): one for arm, one in (logging or {}).items() if one is not None}
    if not 1 <= len(stated) == len(logging) <= MAX_ARMS:
        raise ValueError(
            f"With `arm`, `logging` must have a stated policy for each of at most {MAX_ARMS} "
            f"arms, but it has {some(list(stated)) or 'none'}. Pooling needs what every arm would "
            "have shown in each round, which propensities do not say"
        )
    return stated


def _from_zero(tables: Mapping[str, PolicyTable]) -> dict[str, PolicyTable]:
    return {
        name: t
        if t.policy.first_slot is None
        else replace(t, policy=replace(t.policy, first_slot=0))
        for name, t in tables.items()
    }


def _with_user(log: LogTable, control: PolicyTable | None, has_pools: bool) -> LogTable:
    """Return the log with `Roles.user` set to the columns that name the user.

    It is empty if everyone gets the same list, and None if no column is known to name the user.
    """
    roles, user = log.roles, tuple(log.whose(log.user_keys)) or None
    has_lists = roles.has_lists and roles.position
    if roles.arm or (control is None and (has_lists or roles.propensity is None)):
        user = tuple(log.whose()) or None
    elif control is not None and has_lists:
        keys = [key for key in control.keys.names if key != control.position]
        user = tuple(log.whose(keys)) or (None if keys or has_pools else ())
    cluster = roles.cluster or (user[0] if roles.arm and user else None)  # Arms go by user.
    return replace(log, roles=replace(roles, user=user, cluster=cluster))


def _context(log: LogTable, policies: Sequence[PolicyTable]) -> dict[str, int]:
    """Return each context column, with the length of its vectors or 0.

    A policy's key with few values, such as a segment, is added: it likely bears on the reward.
    """
    keys = [name for p in policies if p.keys.n_plain <= MAX_SEGMENT_KEYS for name in p.keys.names]
    given, context = [*log.context, *log.user_columns], dict[str, int]()
    for name in (
        name for name in (*given, *keys) if not is_among(name, [log.position, CONTEXT, *context])
    ):
        lengths = (vector_length(part.column(name)) for part in log.table.parts if _has(part, name))
        context[name] = next(lengths, 0) if name in given else 0
    return context


def _has(part: Part, name: str) -> bool:
    cells = part.column(name)
    return not (is_empty(cells[:1000]).all() and is_empty(cells).all())


def _span(inputs: Inputs, limits: Limits) -> Span | None:
    """Return the span of time to judge, or None if the log's times are not used.

    A column that was found only by its name must hold plausible times, and have no other role.
    """
    log, notes = inputs.log, inputs.log.table.ledger.notes
    if (clock := log.clock) is None:
        return None
    is_needed = bool(
        log.names_its_time or limits.given or inputs.events.is_timed or inputs.items.stock
    )
    is_needed |= any(policy.needs_time for policy in inputs.policies)
    is_needed |= bool(inputs.predicted and inputs.predicted.keys.versions)
    is_needed |= bool(inputs.pools and inputs.pools.keys.versions)
    has_role = is_among(clock.column, [*log.roles.columns, *inputs.context, *inputs.key_columns])
    if not is_needed and has_role:
        if clock.is_plausible:
            notes.append(f"To read column {clock.column!r} as the time too, name it (--time).")
        return None
    if not is_needed and not clock.is_plausible:
        why = AMBIGUOUS if clock.is_ambiguous else "values that do not look like times"
        notes.append(f"Column {clock.column!r} was not read as the time (--time): it has {why}.")
        return None
    span = replace(limits.span(clock, is_needed), gaps=tuple(inputs.events.gaps))
    for policy in inputs.policies:
        if (versions := policy.keys.versions) is not None:
            span = span.not_before(int(versions.times.min()), f"the first version of {policy.name}")
    for name, policy in inputs.targets.items():
        if policy.trained_until is not None and name not in limits.trained:
            span = span.not_before(policy.trained_until, f"the end of {name}'s training by `learn`")
    return span


def _note_columns(inputs: Inputs) -> None:
    """Record in the ledger what each of the log's columns was used for."""
    log, roles, ledger = inputs.log, inputs.roles, inputs.log.table.ledger
    named: dict[str, Sequence[str | None]] = {
        "key": inputs.key_columns,
        "context": list(inputs.context),
        "segment": roles.by,
        "cluster": [roles.cluster],
        "user": roles.user or (),
        "time": [log.time] if inputs.span else (),
        "slot": [roles.position],
        **{role: [getattr(roles, role)] for role in ("request", "arm", "propensity", "count")},
        "weight": [roles.sample_weight],
        "reward": [name for name in roles.rewards if name not in inputs.events.rewards],
        "item": [roles.action],
    }
    uses = {name: role for role, names in named.items() for name in names if name}
    log.table.require(list(uses))
    added = [*log.user_columns, CONTEXT]
    added += [] if (log.position or "") in inputs.rows.header else [log.position or ""]
    log.table.use({name: role for name, role in uses.items() if not is_among(name, added)})

    unused = [n for n in ledger.unused_columns(log.name) if not is_among(n, inputs.items.described)]
    if not (roles.count or roles.sample_weight):
        ledger.alerts.extend(unnamed_weights(log, unused))
    if not (roles.propensity or inputs.loggers):
        ledger.alerts.extend(unnamed_propensities(unused))
    if roles.has_lists and roles.position and not roles.sample_weight:
        ledger.alerts.extend(mixed_positions(log))


def _file_name(source: Any) -> str | None:
    """Factors in `als/users.parquet` are named "als"; any other file by its own stem."""
    path = source.users if isinstance(source, Factors) else source
    path = path.table if isinstance(path, Ranked) else path
    if not isinstance(path, str | os.PathLike):
        name = getattr(path, "__name__", "") if is_function(path) else ""
        return name if name.isidentifier() else None
    name = stem_of(Path(path).name)
    is_generic = isinstance(source, Factors) and normal(name) in ("users", "userfactors")
    return (Path(path).parent.name or name) if is_generic else name


def by_name(target: Any) -> dict[str, Any]:
    """Return the candidates by name. One that was given none is named after its file."""
    if isinstance(target, Mapping):
        named = {str(name): source for name, source in target.items()}
    else:
        sources = (
            list(target) if isinstance(target, list | tuple) and not is_arrays(target) else [target]
        )
        named = {}
        for i, source in enumerate(sources):
            name = "target" if len(sources) == 1 else f"target_{i + 1}"
            name = _file_name(source) or name
            if name in named and isinstance(source, Factors):  # Models that share their users.
                name = f"{name}-{_file_name(source.items) or i + 1}"
            if name in named:
                raise ValueError(f"Two candidates are named {name!r}. Rename one of the files")
            named[name] = source
    if not 1 <= len(named) <= MAX_CANDIDATES:
        raise ValueError(
            f"`target` must have 1 to {MAX_CANDIDATES} policies, but it has {len(named)}"
        )
    return named
