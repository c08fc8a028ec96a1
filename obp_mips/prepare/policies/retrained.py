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

MAX_CUTOFFS = 1000
FALLBACK = "fallback."


class Backtest:
    """The log is held in memory, since `train` gets its rows as a DataFrame."""

    def __init__(
        self, logs: Any, table: Table, time: np.ndarray, limits: Limits, reader: Reader
    ) -> None:
        self._time, self._limits, self._reader = time, limits, reader
        self._frame = logs
        if not isinstance(logs, pd.DataFrame):
            self._frame = pa.table({name: typed(table, name) for name in table.names}).to_pandas()

    def run(self, rule: Retrained, name: str, action: str) -> Ranked | Factors:
        """One policy, whose tables have a version for each cutoff."""
        cutoffs, first = self._cutoffs(duration(rule.every), name), None
        parts: dict[str, list[Part]] = {}
        for number, cutoff in enumerate(cutoffs, 1):
            phase(f"training {name} up to {format_time(cutoff)}, {number} of {len(cutoffs)}")
            where = f"{name} at the cutoff {format_time(cutoff)}"
            policy = self._trained(rule, name, cutoff)
            tables = _tables(policy, name)
            first = first or (policy, _rule(policy))
            if _rule(policy) != first[1]:
                raise ValueError(
                    f"`train` must serve every version in one way, but it gave {first[1]} at "
                    f"first, and {_rule(policy)} for {where}"
                )
            for field, source in tables.items():
                label = where if field == "table" else f"`{field}` of {where}"
                expected = (
                    [*map(str, self._frame), "vector"] if field.endswith("users") else [action]
                )
                opened = self._reader.afresh().open(source, label, expected)
                parts.setdefault(field, []).extend(_copied(opened, label, cutoff))
        phase("reading the tables")
        assert first is not None
        labels = {
            field: name
            + "'s fallback" * field.count(FALLBACK)
            + "'s item factors" * field.endswith("items")
            for field in parts
        }
        stacked: dict[str, Any] = {
            field: replace(self._reader.table(labels[field], of_field, action), cutoffs=cutoffs)
            for field, of_field in parts.items()
        }
        return _with(first[0], stacked)

    def _cutoffs(self, every: int, name: str) -> tuple[int, ...]:
        """Those with some rounds before them, and some to judge before the next."""
        limits, first = self._limits, int(self._time.min())
        origin = max(limits.given.get(option, NO_TIME) for option in ("start", "trained_until"))
        origin = origin if origin > NO_TIME else first - first % min(every, DAY)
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
        if (
            hasattr(policy, "columns")
            or is_arrays(policy)
            or (isinstance(policy, str | os.PathLike) and policy != "uniform")
        ):
            return Ranked(policy)
        raise TypeError(
            f"`train` of {name} must return `Ranked`, `Factors` or a policy's table, but at the "
            f"cutoff {format_time(cutoff)} it returned {policy!r:.80}"
        )


def _tables(policy: Ranked | Factors, owner: str) -> dict[str, Any]:
    policy = with_tables(policy, owner)
    names = ["table"] if isinstance(policy, Ranked) else ["users", "items"]
    # Beside the log's own history, the first version's table serves.
    kind, tables = skips_of(policy)
    found = {name: getattr(policy, name) for name in names + ["skip"] * bool(tables and not kind)}
    later = {} if policy.fallback is None else _tables(replace(_fallback(policy), skip=None), owner)
    is_table = {
        name: not isinstance(found, str) or found != "uniform" for name, found in later.items()
    }
    return found | {FALLBACK + name: table for name, table in later.items() if is_table[name]}


def _fallback(policy: Ranked | Factors) -> Ranked | Factors:
    fallback = policy.fallback
    return fallback if isinstance(fallback, Ranked | Factors) else Ranked(fallback)


def _with(policy: Ranked | Factors, tables: dict[str, Any]) -> Ranked | Factors:
    """The reverse of `_tables`."""
    direct = {name: table for name, table in tables.items() if not name.startswith(FALLBACK)}
    if later := {
        name.removeprefix(FALLBACK): tables[name] for name in tables.keys() - direct.keys()
    }:
        direct["fallback"] = _with(replace(_fallback(policy), skip=None), later)
    return replace(policy, **direct)


def _rule(policy: Ranked | Factors) -> str:
    kind, tables = skips_of(policy)
    skip = " and ".join(filter(None, [kind and repr(kind), tables and "a table"])) or None  # type: ignore[list-item]
    names = ["top_k", "epsilon", "temperature"]
    names += [n for n in ("explore_slots", "distinct", "beyond_pool") if getattr(policy, n)]
    stated = [f"{name}={getattr(policy, name)!r}" for name in names]
    stated += [] if policy.fallback is None else [f"fallback={_rule(_fallback(policy))}"]
    return f"{type(policy).__name__}({', '.join(stated)}, skip={skip})"


def _copied(table: Table, name: str, cutoff: int) -> list[Part]:
    """The next call may write to the same file, or train the same arrays further."""
    if VALID_FROM in table.header:
        raise ValueError(f"{name} must be one version, but it has a column {VALID_FROM!r}")
    if not table.n_rows and not name.startswith("`skip`"):
        raise ValueError(f"{name} has no rows")
    parts = []
    for part in table.parts:
        copy = {column: pa.concat_arrays([part.column(column)]) for column in table.names}
        parts.append(
            Part.of(name, copy, part.decimal).with_constants({VALID_FROM: format_time(cutoff)})
        )
    return parts


def typed(table: Table, name: str) -> pa.Array:
    """Text that holds numbers becomes numbers, unless an id would then be spelled otherwise."""
    column = table.column(name)
    if table.is_label(name) or not is_text(column):
        return column
    text = as_text(column)
    if pc.all(pc.match_substring_regex(text, r"^(0|-?[1-9]\d{0,17})$")).as_py():
        return text.cast(pa.int64())
    numbers, words = table.numbers_and_words(name)
    is_code = mask(pc.match_substring_regex(text, r"^(0\d|\d{16})")).any() or is_id(name)
    return text if is_code or len(strays(words)) else pa.array(numbers, from_pandas=True)
