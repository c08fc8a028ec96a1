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
from ..read.table import Part, Table
from ..read.times import AMBIGUOUS
from ..read.vectors import vector_length
from ..validation import some
from .items.catalogue import Items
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
        If no logging policy was stated: the one that the propensities imply, and each round's row
        of it.
    context
        Each column's length if it holds vectors, and otherwise 0.
    twins
        Each candidate as it would be with production's exploration, if that is another policy.
    factors
        Further context: some policies, each with a vector for each of its keys.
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
        if self.predicted:
            names += self.predicted.keys.names
        if self.pools:
            names += self.pools.keys.names
        return [*names, *self.log.user_keys]

    @property
    def context_names(self) -> list[str]:
        """The table's column behind each column of the rounds' context."""
        names = [name for name, length in self.context.items() for _ in range(length or 1)]
        return names + [policy.name for policy, vectors in self.factors for _ in vectors.T]


def id_columns(given: Mapping[str, str], candidates: Sequence[str]) -> dict[str, str]:
    """Return the item id's name in each table. Where it is not given, it is the log's."""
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
        log.require_clock(f"`{option}`")
    is_unchanged = not (opened.repeats.rows or opened.events.rewards)
    caller = Caller(log, opened.items, opened.pools)
    policy_reader = PolicyReader(
        reader=reader,
        items=opened.items,
        log=log,
        original_log=options.logs if is_unchanged else None,
        rows=opened.rows,
        limits=limits,
        filters=opened.filters,
        caller=caller,
    )
    targets = {
        name: policy_reader.read(source, name, ids.get(name, ids["target"]))
        for name, source in named.items()
    }
    loggers = {}
    for arm, source in _by_arm(opened.logging, log).items():
        name = f"arm {arm}" if log.roles.arm else "logging"
        loggers[arm] = policy_reader.read(source, name, ids["logging"])
    twins = _twins(targets, loggers, opened.items, log)
    if _must_count_from_zero(log, opened.rows, [*targets.values(), *loggers.values()]):
        log = numbered_from(log, 0)
        targets, loggers, twins = map(_from_zero, (targets, loggers, twins))
    log = _with_user(log, next(iter(loggers.values()), None), has_pools=opened.pools is not None)
    context = _context(log, [*targets.values(), *loggers.values()])
    fields = vars(replace(opened, log=log))
    inputs = Inputs(**fields, targets=targets, loggers=loggers, context=context, twins=twins)
    if options.reward_model is not None:
        inputs = replace(inputs, predicted=read_predictions(options.reward_model, reader, caller))
    if not loggers:
        replayed, replayed_rows = replay(log, opened.items, opened.filters) or (None, None)
        inputs = replace(inputs, replayed=replayed, replayed_rows=replayed_rows)
    inputs = replace(inputs, span=_span(inputs, limits))
    _note_columns(inputs)
    _warn_of_columns(inputs)
    return inputs


def _twins(
    targets: Mapping[str, PolicyTable],
    loggers: Mapping[str, PolicyTable],
    items: Items,
    log: LogTable,
) -> dict[str, PolicyTable]:
    if not loggers:
        return {}
    production = next(iter(loggers.values()))
    twins = {name: twin_of(table, production, items, log) for name, table in targets.items()}
    return {name: twin for name, twin in twins.items() if twin}


def _must_count_from_zero(log: LogTable, rows: Table, tables: Sequence[PolicyTable]) -> bool:
    """Whether the log's lists came with no positions, and some policy counts its slots from 0."""
    if log.roles.place is None or (log.position or "") in rows.header:
        return False
    return any(table.policy.slots[0].min() == 0 for table in tables if table.policy.slots)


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
    stated = {str(arm): source for arm, source in (logging or {}).items() if source is not None}
    if not 1 <= len(stated) == len(logging) <= MAX_ARMS:
        raise ValueError(
            f"With `arm`, `logging` must have a stated policy for each of at most {MAX_ARMS} "
            f"arms, but it has {some(list(stated)) or 'none'}. Pooling needs what every arm would "
            "have shown in each round, which propensities do not say"
        )
    return stated


def _from_zero(tables: Mapping[str, PolicyTable]) -> dict[str, PolicyTable]:
    """Return the policies with their first slot, if they have one, numbered 0."""
    renumbered = dict(tables)
    for name, table in tables.items():
        if table.policy.first_slot is not None:
            renumbered[name] = replace(table, policy=replace(table.policy, first_slot=0))
    return renumbered


def _with_user(log: LogTable, control: PolicyTable | None, has_pools: bool) -> LogTable:
    """Return the log with `Roles.user` set to the columns that name the user.

    It is empty if everyone gets the same list, and None if no column is known to name the user.
    """
    roles = log.roles
    user = tuple(log.user_id_columns(log.user_keys)) or None
    has_lists = roles.has_lists and roles.position
    if roles.arm or (control is None and (has_lists or roles.propensity is None)):
        user = tuple(log.user_id_columns()) or None
    elif control is not None and has_lists:
        keys = [key for key in control.keys.names if key != control.position]
        user = tuple(log.user_id_columns(keys))
        if not user and (keys or has_pools):
            user = None
    cluster = roles.cluster or (user[0] if roles.arm and user else None)  # Arms go by user.
    return replace(log, roles=replace(roles, user=user, cluster=cluster))


def _context(log: LogTable, policies: Sequence[PolicyTable]) -> dict[str, int]:
    """Return each context column, with the length of its vectors or 0.

    A policy's key with few values, such as a segment, is added: it likely bears on the reward.
    """
    keys = [name for p in policies if p.keys.n_plain <= MAX_SEGMENT_KEYS for name in p.keys.names]
    declared = [*log.context, *log.user_columns]
    context: dict[str, int] = {}
    for name in (*declared, *keys):
        if not is_among(name, [log.position, CONTEXT, *context]):
            context[name] = _vector_length(log.table, name) if name in declared else 0
    return context


def _vector_length(table: Table, name: str) -> int:
    """Return the length of a column's vectors, or 0, judging by the first part that has values."""
    for part in table.parts:
        if _has_values(part, name):
            return vector_length(part.column(name))
    return 0


def _has_values(part: Part, name: str) -> bool:
    cells = part.column(name)
    return not (is_empty(cells[:1000]).all() and is_empty(cells).all())


def _span(inputs: Inputs, limits: Limits) -> Span | None:
    """Return the span of time to judge, or None if the log's times are not used.

    A column that was found only by its name must hold plausible times, and have no other role.
    """
    log, notes = inputs.log, inputs.log.table.ledger.notes
    clock = log.clock
    if clock is None:
        return None
    is_needed = bool(
        log.names_its_time
        or limits.given
        or inputs.events.is_timed
        or inputs.items.stock
        or any(policy.needs_time for policy in inputs.policies)
        or (inputs.predicted and inputs.predicted.keys.versions)
        or (inputs.pools and inputs.pools.keys.versions)
    )
    has_role = is_among(clock.column, [*log.roles.columns, *inputs.context, *inputs.key_columns])
    if not is_needed and has_role:
        if clock.is_plausible:
            notes.append(f"To read column {clock.column!r} as the time too, name it (--time).")
        return None
    if not is_needed and not clock.is_plausible:
        why = AMBIGUOUS if clock.is_ambiguous else "values that do not look like times"
        notes.append(f"Column {clock.column!r} was not read as the time (--time): it has {why}.")
        return None
    span = replace(limits.span(clock, is_strict=is_needed), gaps=tuple(inputs.events.gaps))
    for policy in inputs.policies:
        if (versions := policy.keys.versions) is not None:
            span = span.not_before(int(versions.times.min()), f"the first version of {policy.name}")
    for name, policy in inputs.targets.items():
        if policy.trained_until is not None and name not in limits.trained:
            span = span.not_before(policy.trained_until, f"the end of {name}'s training by `learn`")
    return span


def _note_columns(inputs: Inputs) -> None:
    """Record in the ledger what each of the log's columns was used for."""
    log, roles = inputs.log, inputs.roles
    by_role: dict[str, Sequence[str | None]] = {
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
    uses = {name: role for role, names in by_role.items() for name in names if name}
    log.table.require(list(uses))
    added = [*log.user_columns, CONTEXT]
    if log.position and log.position not in inputs.rows.header:
        added.append(log.position)
    log.table.use({name: role for name, role in uses.items() if not is_among(name, added)})


def _warn_of_columns(inputs: Inputs) -> None:
    """Warn of unused columns that seem to have a role, and of positions numbered in two ways."""
    log, roles, ledger = inputs.log, inputs.roles, inputs.log.table.ledger
    unused = [n for n in ledger.unused_columns(log.name) if not is_among(n, inputs.items.described)]
    if not (roles.count or roles.sample_weight):
        ledger.alerts.extend(unnamed_weights(log, unused))
    if not (roles.propensity or inputs.loggers):
        ledger.alerts.extend(unnamed_propensities(unused))
    if roles.has_whole_lists:
        ledger.alerts.extend(mixed_positions(log))


def _file_name(source: Any) -> str | None:
    """Return the name of a policy's file or function, or None if it has none.

    A file is named by its stem, but factors in `als/users.parquet` are named "als".
    """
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
        is_several = isinstance(target, list | tuple) and not is_arrays(target)
        sources = list(target) if is_several else [target]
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
