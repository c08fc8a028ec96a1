"""From what the user passed to the parts of a log, and the layout that decodes them."""

from __future__ import annotations

import codecs
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..policies.recommenders import Factors, Ranked
from .items import Items, read_items
from .layout import Layout
from .log_view import LogView
from .policy import PROBABILITY, TablePolicy, read_probabilities
from .read.part import Part, normal
from .read.sources import SUFFIXES, Reader
from .recommenders import RANK, SCORE, read_factors, read_ranked
from .users import read_users

MAX_CANDIDATES = 50
MAX_CONTEXT_COLUMNS = 200
MAX_SEGMENT_KEYS = 30


def open_tables(
    logs: Any,
    items: Any,
    target: Any,
    logging: Any,
    users: Any,
    *,
    action: str,
    reward: str,
    propensity: str | None,
    position: str | None,
    context: Sequence[str],
    features: Sequence[str] | None,
    categorical: Sequence[str],
    cluster: str | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[list[Part], Layout, list[str]]:
    """The log's parts, their layout, and notes on how the other tables were read."""
    reader = _reader(action, encoding, decimal)
    parts, context, slot = reader.open(logs, "logs"), listed(context), listed(position or ())
    if isinstance(logging, str) and parts[0].has(logging) and not os.path.exists(logging):
        logging, propensity = None, propensity or logging
    log = LogView(parts, action, position, [action, reward, *filter(None, [propensity])])
    if users is not None:
        joined, described = read_users(
            replace(reader, expected=parts[0].header).open(users, "users"), log.is_key
        )
        log, context = replace(log, users=joined), [*context, *described]
    _check_columns(log, listed(cluster or ()), [*slot, *context])
    named = _named(target)
    chosen = None if features is None else listed(features)
    catalogue = read_items(reader.open(items, "items"), action, chosen, listed(categorical))
    targets = {
        name: _policy(source, name, reader, catalogue, log) for name, source in named.items()
    }
    stated = None if logging is None else _policy(logging, "logging", reader, catalogue, log)
    policies = [*targets.values(), *filter(None, [stated])]

    lengths = log.vector_lengths(context)
    # What a policy is segmented by is likely to bear on the reward too.
    keys = [name for p in policies if len(p.keys) <= MAX_SEGMENT_KEYS for name in p.keys.names]
    distinct = {normal(name): name for name in [*slot, *lengths, *keys][::-1]}
    names = [name for name in [*lengths, *keys] if distinct[normal(name)] == name != position]
    roles = (action, reward, propensity, cluster, position, {n: lengths.get(n, 0) for n in names})
    notes = [*reader.notes, *(log.users.notes if log.users else ()), *catalogue.notes]
    notes += [note for policy in policies for note in policy.notes]
    return parts, Layout(*roles, catalogue, stated, targets, log.users), notes


def _policy(source: Any, name: str, reader: Reader, items: Items, log: LogView) -> TablePolicy:
    if isinstance(source, Factors):
        tables = (
            replace(reader, expected=log.parts[0].header).open(source.users, name),
            reader.open(source.items, f"{name}'s item factors"),
        )
        return read_factors(*tables, source, items, log)
    rule = source if isinstance(source, Ranked) else Ranked(source)
    is_uniform = isinstance(rule.table, str) and rule.table == "uniform"
    parts = [] if is_uniform else reader.open(rule.table, name)
    if parts and not parts[0].has(PROBABILITY):
        if parts[0].has(RANK) or parts[0].has(SCORE):
            return read_ranked(parts, rule, items, log)
        try:
            parts[0].find(PROBABILITY)
        except ValueError as error:
            raise ValueError(f"{error}. A policy needs it, or {RANK!r}, or {SCORE!r}") from None
    if rule.top_k is not None or rule.temperature is not None:
        raise ValueError(
            f"`top_k` and `temperature` need ranks or scores, but {name} gives probabilities"
        )
    if is_uniform:
        return TablePolicy.uniform(len(items))
    return read_probabilities(parts, items, log.action, log.is_key, rule.epsilon)


def _reader(action: str, encoding: str | None, decimal: str | None) -> Reader:
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', but it is {decimal!r}")
    try:
        return Reader([action], encoding and codecs.lookup(encoding).name, decimal)
    except LookupError:
        raise ValueError(f"`encoding` must name a text encoding, but it is {encoding!r}") from None


def listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_columns(log: LogView, others: Sequence[str], covariates: Sequence[str]) -> None:
    if len(covariates) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"`context` must have at most {MAX_CONTEXT_COLUMNS} columns, "
            f"but it has {len(covariates)}"
        )
    for name in covariates:
        if normal(name) in map(normal, log.not_keys):
            raise ValueError(
                f"`context` must hold only what is known before an item is chosen, "
                f"but it has {name!r}"
            )
    names = [*log.not_keys, *others, *covariates]
    for part in {part.name: part for part in log.parts}.values():
        for name in log.users.needed(names) if log.users else names:
            part.find(name)


def _file_name(source: Any) -> str | None:
    """Factors in `als/users.parquet` are named "als"; any other file by its own stem."""
    path = source.users if isinstance(source, Factors) else source
    path = path.table if isinstance(path, Ranked) else path
    if not isinstance(path, str | os.PathLike):
        return None
    name = Path(path).name
    while Path(name).suffix.lower() in SUFFIXES:
        name = Path(name).stem
    is_generic = isinstance(source, Factors) and normal(name) in ("users", "user_factors")
    return (Path(path).parent.name or name) if is_generic else name


def _named(target: Any) -> dict[str, Any]:
    if isinstance(target, Mapping):
        named = {str(name): source for name, source in target.items()}
    else:
        sources = list(target) if isinstance(target, list | tuple) else [target]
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
