"""A run of the engine for each reward and each segment, all in the same passes over the log."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..inference import arms
from ..inference.leaks import LeakTest, Tally
from ..inference.sequential import level_at
from ..lists.sample import ListSample
from ..log import Log, Survey, rounds
from ..log.survey import Favoured
from ..log.times import Periods
from ..policies.picks import interest
from ..progress import phase
from .after_the_choice import columns_after_the_choice
from .conclude import Evaluation, conclude
from .engine import Surveyed, fit
from .lost import Found
from .own_model import with_checked_model
from .periods import with_disagreement
from .reference import n_tilted
from .score import Joint, Scorer
from .seam import Estimator, Fitted
from .setup import Setup
from .source import Source
from .visits import Each, FirstPass, Named, Visit, Within
from .within import Provable, provable_parts, surveyed_for

MAX_SEGMENTS = 20
MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE = 200, 0.002
OTHERS = "(others)"

#: Chooses the estimators, given a sample and whether it is a segment's.
Choice = Callable[[Log | None, bool], Mapping[str, Estimator]]


@dataclass(frozen=True)
class Run:
    """One reward, in one segment or period or, if `segment` is None, in the whole log."""

    reward: int
    segment: str | None
    alpha: float
    log: Surveyed
    evaluations: Mapping[str, Evaluation]
    joint: Joint | None
    is_period: bool = False
    provable: Mapping[str, Provable] = field(default_factory=dict)

    def periods(self) -> dict[str, Run]:
        labels = next(iter(self.evaluations.values())).periods
        each = {k: {name: one.periods[k] for name, one in self.evaluations.items()} for k in labels}
        return {
            k: Run(self.reward, k, self.alpha / len(each), self.log, own, None, True)
            for k, own in each.items()
        }


@dataclass(frozen=True)
class Study:
    runs: Sequence[Run]
    pooled: Sequence[str]  # The values that make up the segment `OTHERS`.
    strictness: float = (
        1.0  # Each run's alpha, over that which it stands for if looks are repeated.
    )


def run_study(
    source: Source,
    setup: Setup,
    choose: Choice,
    check: Fitted | None,
    n_rewards: int,
    alpha: float,
    has_times: bool = False,
    earlier: Source | None = None,
    has_parts: bool = False,
    is_sequential: bool = False,
) -> Study:
    """The log is surveyed and then scored or, with nothing to fit and no periods, both at once.

    The rounds of `earlier` only teach the reward models. If it `has_parts`, a further pass judges
    what the log can of the candidates that it cannot judge whole.
    """
    rewards, estimators = range(n_rewards), list(choose(None, False).values())
    visits: dict[Any, Visit] = {"survey": Survey.of}
    ready = [estimator for estimator in estimators if isinstance(estimator, Fitted)]
    is_plain, leak_test = len(ready) == len(estimators), LeakTest(setup.candidates, setup.logging)
    if one_pass := is_plain and not setup.needs_survey and not has_times:
        summed = [*ready, check] if check else ready
        scorer = Scorer.of(setup, dict.fromkeys(setup.targets, summed))
        visits.update((reward, Within(reward, None, scorer)) for reward in rewards)
    phase("reading the log")
    of_the_whole: dict[Any, Visit] = {
        "picked": partial(_picked, leak_test),
        "even": _even_survey,
        "tilted": partial(n_tilted, setup.reference),
        **{lost: partial(Found.of, lost) for _, lost in setup.lost},
    }
    first = source.scan(FirstPass(Each(visits), Each(of_the_whole)))
    whole = first["whole"]["survey"]
    stated_alpha, alpha = alpha, level_at(whole.n_rounds, alpha) if is_sequential else alpha
    setup = setup.settled(whole.sample, first["tilted"])
    if whole.sample.pscore is not None:
        leak_test = replace(leak_test, logging=setup.logging)
    check = check if setup.logging is not None or whole.sample.pscore is not None else None
    setup = replace(setup, alerts=(*setup.alerts, *arms.alerts_for(whole.sample)))
    if "lists" in first:
        _check_lists(first["lists"], setup, source)
    segments = _segments({k: v["survey"].n_rounds for k, v in first.get("segments", {}).items()})
    picked, periods = first["picked"], None
    even = first.get("even", whole)
    leaks = leak_test.leaks(picked["tally"], even, setup.alerts) if picked else {}
    after = columns_after_the_choice(
        whole.sample, setup.candidates, setup.logging, setup.most_rounds
    )
    setup = with_checked_model(setup, whole)
    if "favoured" in picked and not any(leak.is_found for leak in leaks.values()):
        first["whole"]["survey"] = replace(whole, favoured=picked["favoured"].kept)
    if has_times:
        periods = Periods.over(whole.first_time, whole.n_days or 1)
    has_room = not is_plain and whole.n_rounds < rounds.SAMPLE_ROUNDS
    taught = earlier.scan(Survey.of) if earlier and has_room else None

    phase("fitting models")
    fits, scorers, totals = {}, {}, dict[Any, Any]()
    for name, values in [(None, None), *segments.items()]:
        seen = _restricted(first, values)
        for reward in rewards:
            key, survey = (reward, name), seen["survey"].rewarded(reward)
            if after:
                survey = replace(survey, contenders=replace(survey.sample, left_out=tuple(after)))
            lost = [first[one].within(values) for number, one in setup.lost if number == reward]
            teaching = Within(reward, values, lambda log: log)(taught.sample) if taught else None
            log = Surveyed.of(source, setup, survey, seen["lists"])
            log = replace(log, leaks=leaks, earlier=teaching, lost=lost)
            chosen = choose(survey.sample, name is not None)
            fits[key] = fit(log, chosen, check, periods if name is None else None)
            scorers[key], totals[key] = Within(reward, values, fits[key].scorer), seen.get(reward)
    if not one_pass:
        phase("scoring the log")
        totals = source.scan(Each(scorers))

    phase("checking the estimates")
    # The commonest reward is what makes users leave a list, so its lifts are needed first.
    leading = whole.sample.commonest_reward
    runs: dict[tuple[int, str | None], Run] = {}
    for reward, name in sorted(fits, key=lambda key: key[0] != leading):
        key, log = (reward, name), fits[reward, name].log
        level = alpha if name is None else alpha / len(segments)
        is_cut = log.lists is not None and log.lists.cascade.part is not None
        leader = runs.get((leading, None if is_cut else name))
        ratios = leader and {target: one.ratio for target, one in leader.evaluations.items()}
        evaluations = conclude(fits[key], totals[key], level, ratios or None)
        if name is not None:
            outer = runs[reward, None].evaluations
            evaluations = {k: _within(one, outer[k]) for k, one in evaluations.items()}
        evaluations = {k: with_disagreement(one) for k, one in evaluations.items()}
        runs[key] = Run(reward, name, level, log, evaluations, totals[key].joint)
    if has_parts:
        wholes = [runs[reward, None] for reward in rewards]
        first_only = dict([next(iter(choose(whole.sample, False).items()))])
        runs |= {(run.reward, None): run for run in _with_provable(wholes, first_only, check)}
    return Study(
        [runs[key] for key in fits], sorted(segments.get(OTHERS, ())), alpha / stated_alpha
    )


def _picked(test: LeakTest, log: Log) -> Named:
    """What the targets' best items tell: whether one has seen the log, and what to learn from."""
    seen = Named()
    for part, picks in test.picks(log.unthinned()):
        seen += Named(tally=Tally.of(part, picks))
        if log.count is None:
            own = (interest(p, test.logging, part, picks.get(k)) for k, p in test.targets.items())
            seen += Named(favoured=Favoured.of(part, own))
    return seen


def _even_survey(log: Log) -> Survey | None:
    return Survey.of(even) if log.is_thinned and len(even := log.unthinned()) else None


def _with_provable(
    runs: Sequence[Run], estimators: Mapping[str, Estimator], check: Fitted | None
) -> Sequence[Run]:
    """Of the whole log, for each reward. The slots are the same for them all."""
    if not (parts := provable_parts(runs[0].log)):
        return runs
    phase("judging what the log can")
    fits = {run.reward: fit(surveyed_for(run.log, parts), estimators, check) for run in runs}
    totals = runs[0].log.source.scan(
        Each({k: Within(k, None, one.scorer) for k, one in fits.items()})
    )
    evaluations = {
        run.reward: conclude(fits[run.reward], totals[run.reward], run.alpha) for run in runs
    }
    return [
        replace(
            run,
            provable={
                k: replace(one, evaluation=evaluations[run.reward][k]) for k, one in parts.items()
            },
        )
        for run in runs
    ]


def _within(segment: Evaluation, whole: Evaluation) -> Evaluation:
    """A segment may be too small to show that the logging policy is misstated."""
    if segment.having("logging_mismatch"):
        return segment
    shown = whole.having("logging_mismatch")
    alerts, of_check = (*shown, *segment.alerts), (*shown, *segment.check_alerts)
    twin = segment.twin and replace(segment.twin, alerts=(*shown, *segment.twin.alerts))
    return replace(segment, alerts=alerts, check_alerts=of_check, twin=twin)


def _restricted(first: Named, values: frozenset[str] | None) -> dict[Any, Any]:
    """What the first pass saw of a segment.

    Its sample is its own or, if that is larger, its part of the whole log's.
    """
    lists = first.get("lists")
    if values is None:
        return first["whole"] | {"lists": lists}
    seen = reduce(operator.add, (first["segments"][value] for value in sorted(values)))
    survey, whole = seen["survey"], first["whole"]["survey"].sample
    if favoured := first["whole"]["survey"].favoured:
        survey = replace(survey, favoured=favoured.take(favoured.rows_in(values)))
    sample = survey.sample.take(np.argsort(survey.sample.number))
    sample = max(sample, whole.take(whole.rows_in(values)), key=len)
    survey = replace(survey, contenders=sample, most=len(sample))
    return seen | {"survey": survey, "lists": lists and lists.within(values)}


def _segments(sizes: Mapping[str, int]) -> dict[str, frozenset[str]]:
    """The values in each segment, from the largest."""
    least = max(MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE * sum(sizes.values()))
    ranked = sorted(sizes, key=lambda value: (-sizes[value], value))
    kept = [value for value in ranked if sizes[value] >= least and value != OTHERS][:MAX_SEGMENTS]
    segments, rest = {value: frozenset([value]) for value in kept}, frozenset(sizes) - set(kept)
    return segments | ({OTHERS: rest} if rest else {})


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
