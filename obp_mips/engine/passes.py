"""Functions of a batch whose results add up, so that many can share one pass over the log."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..lists.sample import ListSample
from ..log import Log, rounds
from ..numerics.categories import group
from ..validation import check_memory

MAX_SEGMENT_VALUES = 250
SEGMENT_SAMPLES = 8  # The values of `by` share this many samples' worth of rounds.

Aggregate = Callable[[Log], Any]


class Named(dict):
    """A dict of sums. Adding two of them adds the entries that share a name."""

    def __add__(self, other: Named) -> Named:
        both = {name: self[name] + other[name] for name in self if name in other}
        return type(self)({**self, **other, **both})


class _BySegment(Named):
    def __init__(self, sums: Mapping[str, Named]) -> None:
        _check_count(len(sums))
        most = SEGMENT_SAMPLES * rounds.SAMPLE_ROUNDS // len(sums)
        super().__init__({k: Named(v, summary=v["summary"].at_most(most)) for k, v in sums.items()})


def _check_count(n_values: int) -> None:
    if n_values > MAX_SEGMENT_VALUES:
        raise ValueError(
            f"`by` must have at most {MAX_SEGMENT_VALUES} values, but it has {n_values:,} or more. "
            "Group them in a column of their own"
        )


@dataclass(frozen=True)
class Each:
    """Applies several functions to one batch, and returns their results by name."""

    aggregates: Mapping[Any, Aggregate]

    def __call__(self, log: Log) -> Named:
        results = ((name, aggregate(log)) for name, aggregate in self.aggregates.items())
        return Named({name: sums for name, sums in results if sums is not None})


@dataclass(frozen=True)
class Within:
    """Applies a function to one reward, in the rounds of some segments."""

    reward: int
    segments: frozenset[str] | None
    aggregate: Aggregate

    def __call__(self, log: Log) -> Any:
        log = log if self.segments is None else log.take(log.rows_in(self.segments))
        return self.aggregate(log.with_reward(self.reward)) if len(log) else None


@dataclass(frozen=True)
class FirstPass:
    """Applies `aggregate` under the key "whole", and to each value of `by` under "segments".

    Which values are common enough to be segments is known only after the pass.
    """

    aggregate: Aggregate
    whole: Aggregate  # Only of the whole log.

    def __call__(self, log: Log) -> Named:
        sums = Named(self.whole(log), whole=self.aggregate(log))
        if log.request is not None:
            sums["lists"] = ListSample.of(log)
        if log.segment is not None:
            code, values = pd.factorize(log.segment)
            _check_count(len(values))
            what = f"Counting {log.n_actions:,} items in {len(values)} segments"
            check_memory(64 * len(values) * log.n_actions, what, "Group the values of `by`")
            members, starts = group(code, len(values))
            parts = map(log.take, np.split(members, starts[1:-1]))
            by_value = dict(zip(values, map(self.aggregate, parts), strict=True))
            sums["segments"] = _BySegment(by_value)
        return sums
