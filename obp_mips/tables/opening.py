"""From what the user passed to the parts of a log, and the layout that decodes them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..options import Options, listed
from ..policies.recommenders import Factors, Ranked
from .arms import ArmTable, by_arm
from .arrays import is_arrays
from .asking import Asking
from .counts import Counts
from .events import Attributed
from .items import read_items
from .layout import Layout
from .lengths import last_slots
from .log_table import LogTable, column_named
from .log_view import LogView
from .policy import TablePolicy
from .policy_reader import PolicyReader
from .pools import read_pools
from .read.header import normal
from .read.sources import Reader, stem_of
from .read.table import UNUSED, Table
from .replay import replay
from .roles import Roles
from .sample_weights import SampleWeights, alerts_for_unnamed
from .serving import Supply
from .span import Limits, Span
from .times import AMBIGUOUS
from .users import MAX_CONTEXT_COLUMNS

TABLES = ("logs", "items", "target", "logging", "pool")
MAX_CANDIDATES = 50
MAX_SEGMENT_KEYS = 30
_THINNED_LISTS = (
    "In a thinned log each slot is weighted alone, and an item is taken not to change how the "
    "others in its list do."
)


def open_tables(
    options: Options, target: Any, roles: Roles, ids: Mapping[str, str], reader: Reader
) -> tuple[Table, Layout, list[str]]:
    """The log, its layout, and notes on how the other tables were read."""
    named = _named(target)
    ids, limits = _id_columns(ids, named), Limits.of(options, list(named))
    opened = LogTable.open(options, roles, reader)
    log, table = opened.view, opened.rows
    roles, has_lists = log.roles, log.roles.place is not None
    logging = None if column_named(options.logging, table) else options.logging
    context = [*log.context, *(log.users.header.names if log.users else ())]
    slot = listed(log.position or ())
    _check_columns(log, [*slot, *context])
    described = reader.open(options.items, "items", [ids["items"]])
    described.require([name for name in reader.categorical if not log.has(name)])
    features = None if options.features is None else listed(options.features)
    has_times = log.clock is not None and (log.time is not None or log.clock.is_plausible)
    catalogue, pools = read_items(described, features, has_times), None
    if options.pool is not None:
        if logging is None and roles.propensity is None and not (log.roles.has_lists and slot):
            raise ValueError(
                "`pool` needs `logging` or `propensity`, but both are None. If each item of a pool "
                "was as likely as any other, `logging` is 'uniform'"
            )
        pools = read_pools(options.pool, ids["pool"], reader, catalogue, log, table)

    for option in limits.given:
        log.needs_time(f"`{option}`")

    given = options.logs if opened.is_as_given else None
    read = PolicyReader(reader, catalogue, log, given, table, limits, pools).read
    targets = {name: read(own, name, ids.get(name, ids["target"])) for name, own in named.items()}
    loggers = {
        arm: read(own, f"arm {arm}" if roles.arm else "logging", ids["logging"])
        for arm, own in by_arm(logging, log).items()
    }
    policies = [*targets.values(), *loggers.values()]
    numbered = (policy.slots for policy in policies if has_lists and policy.position)
    if has_lists and slot[0] not in table.header and any(s and s[0].min() == 0 for s in numbered):
        # The slots have no numbers of their own, and a policy counts them from 0.
        log = replace(log, table=opened.from_slot_0())
        targets = {name: _from_zero(policy) for name, policy in targets.items()}
        loggers = {arm: _from_zero(policy) for arm, policy in loggers.items()}
    stated = next(iter(loggers.values()), None)

    known = _context(log, context, policies)
    notes = [*reader.notes, *(log.users.notes if log.users else ()), *catalogue.notes]
    notes += [note for policy in policies for note in policy.notes]
    notes += pools.notes if pools else ()
    labels = frozenset(filter(table.is_label, [*slot, *known]))
    supply, replayed = Supply(pools.sets if pools else None, catalogue.stock), None
    if stated is None:
        replayed = replay(log, catalogue, supply)
    roles = log.roles
    if (roles.has_lists and slot) or roles.arm or (stated is None and roles.propensity is None):
        roles = replace(roles, user=_user(log, stated, pools is not None))
    else:
        roles = replace(
            roles, user=tuple(log.whose(log.users.keys.names if log.users else ())) or None
        )
    if roles.arm and not roles.cluster and roles.user:  # Arms are assigned by user.
        roles = replace(roles, cluster=roles.user[0])
    arms = ArmTable(roles.arm, loggers) if roles.arm else None
    asking = Asking(roles, stated, targets, pools, catalogue.stock, replayed, arms)
    layout = Layout(
        known,
        catalogue,
        asking,
        log.users,
        labels,
        named_user=log.person,
        n_repeats=opened.n_repeats,
    )
    layout = replace(layout, span=_span(log, limits, layout, opened.events, notes))
    if roles.sample_weight is not None:
        layout = replace(
            layout, weights=(weights := SampleWeights.read(log.table, roles.sample_weight))
        )
        notes += [weights.note, *[_THINNED_LISTS] * roles.has_lists]
    elif roles.has_lists and slot:
        layout = replace(layout, last_slots=last_slots(log))
    if roles.count is not None:
        layout = replace(layout, counts=(counts := Counts.read(log, roles.count, layout.span)))
        notes += counts.notes
        reader.alerts.extend(counts.alerts)
    log.table.require(layout.columns)
    table.use(
        {name: role for name, role in layout.uses.items() if name not in opened.events.columns}
    )
    if not (roles.count or roles.sample_weight):
        unused = [n for n, role in reader.ledger[table.name].items() if role == UNUSED]
        reader.alerts.extend(
            alerts_for_unnamed(table, [n for n in unused if n not in described.header])
        )
    return log.table, layout, notes


def _user(log: LogView, stated: TablePolicy | None, has_pools: bool) -> tuple[str, ...] | None:
    """No columns stand for one list that everyone got, and None for not knowing."""
    if stated is None or log.roles.arm:
        return tuple(log.whose(())) or None
    keys = [key for key in stated.keys.names if key != stated.position]
    return tuple(log.whose(keys)) or (None if keys or has_pools else ())


def _span(
    log: LogView, limits: Limits, layout: Layout, events: Attributed, notes: list[str]
) -> Span | None:
    """A column that was only found by its name must hold likely times, and have no other role."""
    is_needed = bool(log.time or limits.given or events.is_timed) or any(
        p.needs_time for p in layout.asking.policies
    )
    pools = layout.asking.pools
    is_needed |= layout.items.stock is not None or bool(pools and pools.keys.versions)
    if (clock := log.clock) is None:
        return None
    if not is_needed and normal(clock.column) in map(normal, layout.columns):
        if clock.is_plausible:
            notes.append(f"To read column {clock.column!r} as the time too, name it (--time).")
        return None
    if not is_needed and not clock.is_plausible:
        why = AMBIGUOUS if clock.is_ambiguous else "values that do not look like times"
        notes.append(f"Column {clock.column!r} was not read as the time (--time): it has {why}.")
        return None
    span = replace(limits.span(clock, is_needed), gaps=tuple(events.gaps))
    for policy in layout.asking.policies:
        if (versions := policy.keys.versions) is not None:
            span = span.not_before(int(versions.times.min()), f"the first version of {policy.name}")
    for name, policy in layout.targets.items():
        if (until := policy.trained_until) is not None and name not in limits.trained:
            span = span.not_before(until, f"the end of {name}'s training by `learn`")
    return span


def _context(log: LogView, given: Sequence[str], policies: Iterable[TablePolicy]) -> dict[str, int]:
    """As in `Layout`. What a policy is segmented by is likely to bear on the reward too."""
    keys = [name for p in policies if p.keys.n_plain <= MAX_SEGMENT_KEYS for name in p.keys.names]
    context, seen = {}, set(map(normal, listed(log.position or ())))
    lengths = log.vector_lengths(given)
    for name in [*lengths, *keys]:
        if normal(name) not in seen:
            seen.add(normal(name))
            context[name] = lengths.get(name, 0)
    return context


def _from_zero(policy: TablePolicy) -> TablePolicy:
    return policy if policy.first_slot is None else replace(policy, first_slot=0)


def _id_columns(given: Mapping[str, str], candidates: Iterable[str]) -> dict[str, str]:
    """The item id's name in each table. One that is not given is that of the log."""
    if unknown := [name for name in given if name not in (*TABLES, *candidates)]:
        raise ValueError(
            f"A key of `action` must be one of {list(TABLES)} or a candidate's name, but it has "
            f"{unknown[0]!r}"
        )
    return dict.fromkeys(TABLES, given["logs"]) | dict(given)


def _check_columns(log: LogView, covariates: Sequence[str]) -> None:
    if len(covariates) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"`context` must have at most {MAX_CONTEXT_COLUMNS} columns, "
            f"but it has {len(covariates)}"
        )
    for role, chosen in (("context", covariates), ("by", log.roles.by)):
        for name in chosen:
            if normal(name) in map(normal, log.roles.of_the_round):
                raise ValueError(
                    f"`{role}` must hold only what is known before an item is chosen, "
                    f"but it has {name!r}"
                )
    names = [*log.roles.columns, *covariates]
    log.table.require(log.users.needed(names) if log.users else names)


def _file_name(source: Any) -> str | None:
    """Factors in `als/users.parquet` are named "als"; any other file by its own stem."""
    path = source.users if isinstance(source, Factors) else source
    path = path.table if isinstance(path, Ranked) else path
    if not isinstance(path, str | os.PathLike):
        return None
    name = stem_of(Path(path).name)
    is_generic = isinstance(source, Factors) and normal(name) in ("users", "userfactors")
    return (Path(path).parent.name or name) if is_generic else name


def _named(target: Any) -> dict[str, Any]:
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
