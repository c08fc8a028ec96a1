"""A rolling backtest: call the user's function at each cutoff, and stack what it returns."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...log.times import DAY, NO_TIME, duration, format_time
from ...policies.recommenders import Factors, Ranked, Retrained, skips_of
from ...progress import phase
from ...read.header import is_id
from ...read.labels import as_text, is_text, mask
from ...read.numbers import strays
from ...read.sources import Reader
from ...read.table import Part, Table
from ..log.keys import VALID_FROM
from ..log.span import Limits
from .arrays import is_arrays, with_tables
from .scores import as_rule, is_uniform

MAX_CUTOFFS = 1000
FALLBACK = "fallback."


class Backtest:
    """Retrains policies on a log's past. The log is held in memory, as `train` gets a DataFrame."""

    def __init__(
        self, logs: Any, table: Table, time: np.ndarray, limits: Limits, reader: Reader
    ) -> None:
        self._time, self._limits, self._reader = time, limits, reader
        self._frame = logs
        if not isinstance(logs, pd.DataFrame):
            self._frame = pa.table({name: typed(table, name) for name in table.names}).to_pandas()

    def run(self, rule: Retrained, name: str, action: str) -> Ranked | Factors:
        """Train at each cutoff, and return one policy whose tables have a version for each."""
        cutoffs = self._cutoffs(duration(rule.every), name)
        first = None
        parts: dict[str, list[Part]] = {}
        for number, cutoff in enumerate(cutoffs, 1):
            phase(f"training {name} up to {format_time(cutoff)}, {number} of {len(cutoffs)}")
            where = f"{name} at the cutoff {format_time(cutoff)}"
            policy = self._trained(rule, name, cutoff)
            tables = _tables(policy, name)
            serving = _describe_rule(policy)
            if first is None:
                first, first_serving = policy, serving
            if serving != first_serving:
                raise ValueError(
                    f"`train` must serve every version in one way, but it gave {first_serving} at "
                    f"first, and {serving} for {where}"
                )
            for field, source in tables.items():
                label = where if field == "table" else f"`{field}` of {where}"
                is_users = field.endswith("users")
                expected = [*map(str, self._frame), "vector"] if is_users else [action]
                opened = self._reader.afresh().open(source, label, expected)
                parts.setdefault(field, []).extend(_copied(opened, label, cutoff))
        phase("reading the tables")
        stacked = {}
        for field, versions in parts.items():
            label = name + "'s fallback" * field.count(FALLBACK)
            if field.endswith("items"):
                label += "'s item factors"
            stacked[field] = replace(self._reader.table(label, versions, action), cutoffs=cutoffs)
        assert first is not None
        return _replace_tables(first, stacked)

    def _cutoffs(self, every: int, name: str) -> tuple[int, ...]:
        """Return the cutoffs with some rounds before them, and some to judge before the next."""
        limits = self._limits
        first = int(self._time.min())
        origin = max(limits.given.get(option, NO_TIME) for option in ("start", "trained_until"))
        if origin == NO_TIME:
            origin = first - first % min(every, DAY)
        judged = self._time[(self._time >= origin) & (self._time < limits.end)]
        cutoffs = origin + every * np.unique((judged - origin) // every)
        cutoffs = cutoffs[cutoffs > first]
        if not 1 <= len(cutoffs) <= MAX_CUTOFFS:
            last = min(int(self._time.max()), limits.end)
            raise ValueError(
                f"`every` must give {name} 1 to {MAX_CUTOFFS:,} cutoffs with rounds on both sides, "
                f"but steps of {every / DAY:.3g} days from {format_time(origin)} to "
                f"{format_time(last)} give {len(cutoffs):,}"
            )
        return tuple(cutoffs.tolist())

    def _trained(self, rule: Retrained, name: str, cutoff: int) -> Ranked | Factors:
        past = self._frame[self._time < cutoff].copy()
        try:
            policy = rule.train(past)
        except Exception as error:
            raise ValueError(
                f"`train` of {name} failed at the cutoff {format_time(cutoff)}, on "
                f"{len(past):,} rows: {type(error).__name__}: {error}"
            ) from error
        if isinstance(policy, Ranked | Factors):
            return policy
        is_path = isinstance(policy, str | os.PathLike) and not is_uniform(policy)
        if hasattr(policy, "columns") or is_arrays(policy) or is_path:
            return Ranked(policy)
        raise TypeError(
            f"`train` of {name} must return `Ranked`, `Factors` or a policy's table, but at the "
            f"cutoff {format_time(cutoff)} it returned {policy!r:.80}"
        )


def _tables(policy: Ranked | Factors, owner: str) -> dict[str, Any]:
    """Return the policy's tables by their field. A fallback's fields start with `FALLBACK`."""
    policy = with_tables(policy, owner)
    fields = ["table"] if isinstance(policy, Ranked) else ["users", "items"]
    kind, skip_tables = skips_of(policy)
    if skip_tables and not kind:  # Beside the log's own history, the first version's table serves.
        fields.append("skip")
    tables = {field: getattr(policy, field) for field in fields}
    if policy.fallback is not None:
        fallback = replace(as_rule(policy.fallback), skip=None)
        for field, table in _tables(fallback, owner).items():
            if not is_uniform(table):
                tables[FALLBACK + field] = table
    return tables


def _replace_tables(policy: Ranked | Factors, tables: dict[str, Any]) -> Ranked | Factors:
    """Return the policy with these tables, whose keys are as `_tables` gives them."""
    fields = {field: table for field, table in tables.items() if not field.startswith(FALLBACK)}
    of_fallback = {k.removeprefix(FALLBACK): v for k, v in tables.items() if k not in fields}
    if of_fallback:
        fallback = replace(as_rule(policy.fallback), skip=None)
        fields["fallback"] = _replace_tables(fallback, of_fallback)
    return replace(policy, **fields)


def _describe_rule(policy: Ranked | Factors) -> str:
    """Return how a policy is served, as its call without the tables."""
    kind, tables = skips_of(policy)
    skips = [repr(kind)] if kind else []
    if tables:
        skips.append("a table")
    names = ["top_k", "epsilon", "temperature"]
    names += [n for n in ("explore_slots", "distinct", "beyond_pool") if getattr(policy, n)]
    arguments = [f"{name}={getattr(policy, name)!r}" for name in names]
    if policy.fallback is not None:
        arguments.append(f"fallback={_describe_rule(as_rule(policy.fallback))}")
    return f"{type(policy).__name__}({', '.join(arguments)}, skip={' and '.join(skips) or None})"


def _copied(table: Table, name: str, cutoff: int) -> list[Part]:
    """Return a copy of the table's parts, as the version that is valid from `cutoff`.

    The next call of `train` may write to the same file, or train the same arrays further.
    """
    if VALID_FROM in table.header:
        raise ValueError(f"{name} must be one version, but it has a column {VALID_FROM!r}")
    if not table.n_rows and not name.startswith("`skip`"):
        raise ValueError(f"{name} has no rows")
    parts = []
    for part in table.parts:
        columns = {column: pa.concat_arrays([part.column(column)]) for column in table.names}
        copy = Part.of(name, columns, part.decimal)
        parts.append(copy.with_constants({VALID_FROM: format_time(cutoff)}))
    return parts


def typed(table: Table, name: str) -> pa.Array:
    """Return a column with its text parsed as numbers, unless that would respell an id."""
    column = table.column(name)
    if table.is_label(name) or not is_text(column):
        return column
    text = as_text(column)
    if pc.all(pc.match_substring_regex(text, r"^(0|-?[1-9]\d{0,17})$")).as_py():
        return text.cast(pa.int64())
    numbers, words = table.numbers_and_words(name)
    is_code = mask(pc.match_substring_regex(text, r"^(0\d|\d{16})")).any() or is_id(name)
    return text if is_code or len(strays(words)) else pa.array(numbers, from_pandas=True)
