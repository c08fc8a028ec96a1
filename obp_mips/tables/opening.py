"""From what the user passed to the parts of a log, and the layout that decodes them."""

from __future__ import annotations

import codecs
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .items import read_items
from .layout import Layout
from .policy import TablePolicy, read_policy
from .read.part import Part, normal
from .read.sources import SUFFIXES, Reader
from .vectors import vector_length

MAX_CANDIDATES = 50
MAX_CONTEXT_COLUMNS = 200
MAX_SEGMENT_KEYS = 30


def open_tables(
    logs: Any,
    items: Any,
    target: Any,
    logging: Any,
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
    parts = reader.open(logs, "logs")
    log, slot = parts[0], [position] if position else []
    if isinstance(logging, str) and log.has(logging) and not os.path.exists(logging):
        logging, propensity = None, propensity or logging
    _check_columns(parts, action, reward, propensity, cluster, [*slot, *listed(context)])
    named = _named(target)
    chosen = None if features is None else listed(features)
    catalogue = read_items(reader.open(items, "items"), action, chosen, listed(categorical))

    def policy(source: Any, name: str) -> TablePolicy:
        if isinstance(source, str) and source == "uniform":
            return TablePolicy.uniform(len(catalogue))
        not_keys = [reward, *filter(None, [propensity])]
        return read_policy(reader.open(source, name), catalogue, action, log, not_keys)

    targets = {name: policy(source, name) for name, source in named.items()}
    stated = None if logging is None else policy(logging, "logging")
    policies = [*targets.values(), *filter(None, [stated])]
    lengths = _vector_lengths(parts, listed(context))
    # What a policy is segmented by is likely to bear on the reward too.
    keys = [k for p in policies if p.probs.shape[0] <= MAX_SEGMENT_KEYS for k in p.key_names]
    distinct = {normal(name): name for name in [*slot, *lengths, *keys][::-1]}
    names = [name for name in [*lengths, *keys] if distinct[normal(name)] == name != position]
    covariates = {name: lengths.get(name, 0) for name in names}
    roles = (action, reward, propensity, cluster, position, covariates)
    notes = [*reader.notes, *catalogue.notes, *(note for p in policies for note in p.notes)]
    return parts, Layout(*roles, catalogue, stated, targets), notes


def _vector_lengths(parts: Sequence[Part], names: Sequence[str]) -> dict[str, int]:
    first = next((chunk for part in parts if names for chunk in part.chunks(names)), None)
    return {name: vector_length(first.columns[name].drop_null()) if first else 0 for name in names}


def _reader(action: str, encoding: str | None, decimal: str | None) -> Reader:
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', but it is {decimal!r}")
    try:
        return Reader(action, encoding and codecs.lookup(encoding).name, decimal)
    except LookupError:
        raise ValueError(f"`encoding` must name a text encoding, but it is {encoding!r}") from None


def listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_columns(
    parts: Sequence[Part],
    action: str,
    reward: str,
    propensity: str | None,
    cluster: str | None,
    covariates: Sequence[str],
) -> None:
    if len(covariates) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"`context` must have at most {MAX_CONTEXT_COLUMNS} columns, "
            f"but it has {len(covariates)}"
        )
    for name in covariates:
        if normal(name) in map(normal, filter(None, [action, reward, propensity])):
            raise ValueError(
                f"`context` must hold only what is known before an item is chosen, "
                f"but it has {name!r}"
            )
    for part in {part.name: part for part in parts}.values():
        for name in filter(None, [action, reward, propensity, cluster, *covariates]):
            part.find(name)


def _named(target: Any) -> dict[str, Any]:
    if isinstance(target, Mapping):
        named = {str(name): source for name, source in target.items()}
    else:
        sources = list(target) if isinstance(target, list | tuple) else [target]
        named = {}
        for i, source in enumerate(sources):
            name = "target" if len(sources) == 1 else f"target_{i + 1}"
            if isinstance(source, str | os.PathLike):
                name = Path(source).name
                while Path(name).suffix.lower() in SUFFIXES:
                    name = Path(name).stem
            if name in named:
                raise ValueError(f"Two candidates are named {name!r}. Rename one of the files")
            named[name] = source
    if not 1 <= len(named) <= MAX_CANDIDATES:
        raise ValueError(
            f"`target` must have 1 to {MAX_CANDIDATES} policies, but it has {len(named)}"
        )
    return named
