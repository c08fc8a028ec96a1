"""A run of the engine for each reward and each segment, all in the same passes over the log."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_memory
from ..lists.sample import ListSample
from ..log import Log, Survey
from ..numerics.categories import group
from ..progress import phase
from .engine import Engine, Outcome, Setup
from .estimators import Recipe
from .source import Source

MAX_SEGMENT_VALUES, MAX_SEGMENTS = 250, 20
MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE = 200, 0.002
OTHERS = "(others)"

Visit = Callable[[Log], Any]
#: Chooses the estimators, given a sample and whether it is a segment's.
Choice = Callable[[Log | None, bool], Mapping[str, Recipe]]


@dataclass(frozen=True)
class Run:
    """One reward, in one segment or, if `segment` is None, in the whole log."""

    reward: int
    segment: str | None
    alpha: float
    engine: Engine
    outcomes: Mapping[str, Outcome]


@dataclass(frozen=True)
class Study:
    runs: Sequence[Run]
    pooled: Sequence[str]  # The values that make up the segment `OTHERS`.


def run_study(source: Source, setup: Setup, choose: Choice, n_rewards: int, alpha: float) -> Study:
    """The log is surveyed and then scored or, if nothing is fitted, both at once."""
    rewards, recipes = range(n_rewards), choose(None, False)
    visits: dict[Any, Visit] = {"survey": Survey.of}
    if not (fits := setup.fits(recipes)):
        visits.update((r, _Within(r, None, setup.unfitted_scoring(recipes))) for r in rewards)
    phase("reading the log")
    first = source.scan(_First(_Each(visits)))
    lists, whole = first.get("lists"), first["whole"]["survey"]
    if lists is not None:
        _check_lists(lists, setup, source)
    segments = _segments({k: v["survey"].n_rounds for k, v in first.get("segments", {}).items()})

    phase("fitting models")
    engines, scorings, sums = {}, dict[Hashable, Visit](), {}
    for name, values in [(None, None), *segments.items()]:
        found, own_lists = first["whole"], lists
        survey = found["survey"]
        if values is not None:
            found = reduce(operator.add, (first["segments"][value] for value in sorted(values)))
            survey, own_lists = (
                _restricted(found["survey"], whole, values),
                lists and lists.within(values),
            )
        for reward in rewards:
            own = survey.rewarded(reward)
            engine = engines[reward, name] = Engine(source, setup, own, own_lists)
            scoring = engine.prepare(choose(own.sample, name is not None))
            scorings[reward, name], sums[reward, name] = (
                _Within(reward, values, scoring),
                found.get(reward),
            )
    if fits:
        phase("scoring the log")
        sums = source.scan(_Each(scorings))

    phase("checking the estimates")
    # The commonest reward is what makes users leave a list, so its lifts are needed first.
    order = sorted(rewards, key=lambda r: -np.count_nonzero(whole.sample.all_rewards[r]))
    runs: dict[tuple[int, str | None], Run] = {}
    for name in [None, *segments]:
        level = alpha if name is None else alpha / len(segments)
        for reward in order:
            engine, leading = engines[reward, name], runs.get((order[0], name))
            outcomes = engine.outcomes(
                sums[reward, name], level, leading.engine.ratios if leading else None
            )
            if name is not None:
                outcomes = {
                    k: o.within(runs[reward, None].outcomes[k]) for k, o in outcomes.items()
                }
            runs[reward, name] = Run(reward, name, level, engine, outcomes)
    return Study([runs[key] for key in engines], sorted(segments.get(OTHERS, ())))


def _segments(sizes: Mapping[str, int]) -> dict[str, frozenset[str]]:
    """The values in each segment, from the largest."""
    least = max(MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE * sum(sizes.values()))
    ranked = sorted(sizes, key=lambda value: (-sizes[value], value))
    kept = [value for value in ranked if sizes[value] >= least and value != OTHERS][:MAX_SEGMENTS]
    found, rest = {value: frozenset([value]) for value in kept}, frozenset(sizes) - set(kept)
    return found | ({OTHERS: rest} if rest else {})


def _restricted(survey: Survey, whole: Survey, values: frozenset[str]) -> Survey:
    """A segment's sample is its part of the whole log's, so that their total stays bounded."""
    rows = _rows(whole.sample, values)
    return replace(survey, contenders=whole.sample.take(rows) if len(rows) else whole.sample)


def _rows(log: Log, values: frozenset[str]) -> np.ndarray:
    return np.flatnonzero(pd.Index(log.segment).isin(values))


def _check_lists(lists: ListSample, setup: Setup, source: Source) -> None:
    if not lists.n_lists:
        raise ValueError(
            "`request` must tell the lists apart, but one value has a great many rounds"
        )
    if (number := lists.repeated_slot()) is not None:
        raise ValueError(
            f"`request` must have each `position` once in a list, but {source.place(number)} "
            "repeats one. If the column names a session or a user, pass it as `cluster`"
        )
    if setup.slot_weights is not None and len(setup.slot_weights) < len(lists.slots):
        raise ValueError(
            f"`slot_weights` must have a number for each of the log's {len(lists.slots)} slots, "
            f"but it has {len(setup.slot_weights)}"
        )


class _Sums(dict):
    """Sums by name. Two add up name by name."""

    def __add__(self, other: _Sums) -> _Sums:
        both = {name: self[name] + other[name] for name in self if name in other}
        return type(self)({**self, **other, **both})


class _BySegment(_Sums):
    def __init__(self, sums: Mapping[str, Any]) -> None:
        _check_count(len(sums))
        super().__init__(sums)


def _check_count(n_values: int) -> None:
    if n_values > MAX_SEGMENT_VALUES:
        raise ValueError(
            f"`by` must have at most {MAX_SEGMENT_VALUES} values, but it has {n_values:,} or more. "
            "Group them in a column of their own"
        )


@dataclass(frozen=True)
class _Each:
    visits: Mapping[Hashable, Visit]

    def __call__(self, log: Log) -> _Sums:
        found = ((name, visit(log)) for name, visit in self.visits.items())
        return _Sums({name: sums for name, sums in found if sums is not None})


@dataclass(frozen=True)
class _Within:
    reward: int
    segments: frozenset[str] | None
    visit: Visit

    def __call__(self, log: Log) -> Any:
        log = log if self.segments is None else log.take(_rows(log, self.segments))
        return self.visit(log.rewarded(self.reward)) if len(log) else None


@dataclass(frozen=True)
class _First:
    """The first pass cannot know which segments are large enough, so it visits each value."""

    visit: Visit

    def __call__(self, log: Log) -> _Sums:
        found = _Sums(whole=self.visit(log))
        if log.request is not None:
            found["lists"] = ListSample.of(log)
        if log.segment is not None:
            code, values = pd.factorize(log.segment)
            _check_count(len(values))
            what = f"Counting {log.n_actions:,} items in {len(values)} segments"
            check_memory(64 * len(values) * log.n_actions, what, "Group the values of `by`")
            members, starts = group(code, len(values))
            parts = map(log.take, np.split(members, starts[1:-1]))
            found["segments"] = _BySegment(dict(zip(values, map(self.visit, parts), strict=True)))
        return found
