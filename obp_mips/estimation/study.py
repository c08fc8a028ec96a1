"""A run of the engine for each reward and each segment, all in the same passes over the log."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..lists.sample import ListSample
from ..log import Log, Survey
from ..progress import phase
from .engine import Engine, Outcome
from .estimators import Recipe
from .setup import Setup
from .source import Source
from .visits import Each, FirstPass, Named, Visit, Within

MAX_SEGMENTS = 20
MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE = 200, 0.002
OTHERS = "(others)"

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
        visits.update((r, Within(r, None, setup.unfitted_scoring(recipes))) for r in rewards)
    phase("reading the log")
    first = source.scan(FirstPass(Each(visits)))
    if "lists" in first:
        _check_lists(first["lists"], setup, source)
    segments = _segments({k: v["survey"].n_rounds for k, v in first.get("segments", {}).items()})

    phase("fitting models")
    engines, scorings, sums = {}, {}, dict[Any, Any]()
    for name, values in [(None, None), *segments.items()]:
        found = _restricted(first, values)
        for reward in rewards:
            key, survey = (reward, name), found["survey"].rewarded(reward)
            engines[key] = Engine(source, setup, survey, found["lists"])
            scoring = engines[key].prepare(choose(survey.sample, name is not None))
            scorings[key], sums[key] = Within(reward, values, scoring), found.get(reward)
    if fits:
        phase("scoring the log")
        sums = source.scan(Each(scorings))

    phase("checking the estimates")
    # The commonest reward is what makes users leave a list, so its lifts are needed first.
    leading = int(np.argmax(np.count_nonzero(engines[0, None].survey.sample.all_rewards, axis=1)))
    runs: dict[tuple[int, str | None], Run] = {}
    for reward, name in sorted(engines, key=lambda key: key[0] != leading):
        engine, level = engines[reward, name], alpha if name is None else alpha / len(segments)
        is_cut = engine.lists is not None and engine.lists.cascade.part is not None
        first_run = engines[leading, None if is_cut else name]
        ratios = None if first_run is engine else first_run.ratios
        outcomes = engine.outcomes(sums[reward, name], level, ratios)
        if name is not None:
            outcomes = {k: o.within(runs[reward, None].outcomes[k]) for k, o in outcomes.items()}
        runs[reward, name] = Run(reward, name, level, engine, outcomes)
    return Study([runs[key] for key in engines], sorted(segments.get(OTHERS, ())))


def _restricted(first: Named, values: frozenset[str] | None) -> dict[Any, Any]:
    """What the first pass found of a segment. Its samples are its parts of the whole log's."""
    lists = first.get("lists")
    if values is None:
        return first["whole"] | {"lists": lists}
    found = reduce(operator.add, (first["segments"][value] for value in sorted(values)))
    sample = first["whole"]["survey"].sample
    rows = sample.rows_in(values)
    survey = replace(found["survey"], contenders=sample.take(rows) if len(rows) else sample)
    return found | {"survey": survey, "lists": lists and lists.within(values)}


def _segments(sizes: Mapping[str, int]) -> dict[str, frozenset[str]]:
    """The values in each segment, from the largest."""
    least = max(MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE * sum(sizes.values()))
    ranked = sorted(sizes, key=lambda value: (-sizes[value], value))
    kept = [value for value in ranked if sizes[value] >= least and value != OTHERS][:MAX_SEGMENTS]
    found, rest = {value: frozenset([value]) for value in kept}, frozenset(sizes) - set(kept)
    return found | ({OTHERS: rest} if rest else {})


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
