"""A run of the engine for each reward and each segment, all in the same passes over the log."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..diagnostics import arms
from ..diagnostics.leaks import LeakTest, Tally
from ..intervals.sequential import level_at
from ..lists.sample import ListSample
from ..log import Log, Summary, rounds
from ..log.summary import Favoured
from ..log.times import Periods
from ..policies.picks import interest
from ..progress import phase
from .conclude import Evaluation, conclude
from .fitting import SummarizedLog, fit
from .lost_rewards import Found
from .model_leaks import with_checked_model
from .passes import Aggregate, Each, FirstPass, Named, Within
from .periods import with_disagreement
from .post_treatment import post_treatment_columns
from .protocol import Estimator, Fitted
from .reference import n_reweighted
from .score import Joint, Scorer
from .setup import Setup
from .source import Source
from .within_log import Provable, provable_parts, summarized_for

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
    log: SummarizedLog
    evaluations: Mapping[str, Evaluation]
    joint: Joint | None
    is_period: bool = False
    provable: Mapping[str, Provable] = field(default_factory=dict)

    def periods(self) -> dict[str, Run]:
        """Return a run for each day or week, by its label."""
        labels = next(iter(self.evaluations.values())).periods
        each = {k: {name: one.periods[k] for name, one in self.evaluations.items()} for k in labels}
        return {
            k: Run(self.reward, k, self.alpha / len(each), self.log, evaluations, None, True)
            for k, evaluations in each.items()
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
    """Evaluate every target, for each reward and each segment.

    A first pass over the `source` gathers a sample and some sums. The estimators that `choose`
    names are fitted on that sample, and a second pass scores the log. If nothing needs fitting and
    there are no times, one pass does both.

    The rounds of `earlier` only train the reward models. If `has_parts`, a third pass judges the
    supported part of each candidate that the log cannot judge whole.
    """
    rewards, estimators = range(n_rewards), list(choose(None, False).values())
    aggregates: dict[Any, Aggregate] = {"summary": Summary.of}
    ready = [estimator for estimator in estimators if isinstance(estimator, Fitted)]
    is_plain, leak_test = len(ready) == len(estimators), LeakTest(setup.candidates, setup.logging)
    if one_pass := is_plain and not setup.needs_summary and not has_times:
        summed = [*ready, check] if check else ready
        scorer = Scorer.of(setup, dict.fromkeys(setup.targets, summed))
        aggregates.update((reward, Within(reward, None, scorer)) for reward in rewards)
    phase("reading the log")
    of_the_whole: dict[Any, Aggregate] = {
        "picked": partial(_picked, leak_test),
        "even": _unthinned_summary,
        "reweighted": partial(n_reweighted, setup.reference),
        **{lost: partial(Found.of, lost) for _, lost in setup.lost},
    }
    first = source.scan(FirstPass(Each(aggregates), Each(of_the_whole)))
    whole = first["whole"]["summary"]
    stated_alpha, alpha = alpha, level_at(whole.n_rounds, alpha) if is_sequential else alpha
    setup = setup.settled(whole.sample, first["reweighted"])
    if whole.sample.pscore is not None:
        leak_test = replace(leak_test, logging=setup.logging)
    check = check if setup.logging is not None or whole.sample.pscore is not None else None
    setup = replace(setup, alerts=(*setup.alerts, *arms.alerts_for(whole.sample)))
    if "lists" in first:
        _check_lists(first["lists"], setup, source)
    segments = _segments({k: v["summary"].n_rounds for k, v in first.get("segments", {}).items()})
    picked, periods = first["picked"], None
    even = first.get("even", whole)
    leaks = leak_test.leaks(picked["tally"], even, setup.alerts) if picked else {}
    after = post_treatment_columns(whole.sample, setup.candidates, setup.logging, setup.most_rounds)
    setup = with_checked_model(setup, whole)
    if "favoured" in picked and not any(leak.is_found for leak in leaks.values()):
        first["whole"]["summary"] = replace(whole, favoured=picked["favoured"].kept)
    if has_times:
        periods = Periods.over(whole.first_time, whole.n_days or 1)
    has_room = not is_plain and whole.n_rounds < rounds.SAMPLE_ROUNDS
    of_earlier = earlier.scan(Summary.of) if earlier and has_room else None

    phase("fitting models")
    fits, scorers, totals = {}, {}, dict[Any, Any]()
    for name, values in [(None, None), *segments.items()]:
        seen = _restricted(first, values)
        for reward in rewards:
            key, summary = (reward, name), seen["summary"].rewarded(reward)
            if after:
                summary = replace(summary, reservoir=replace(summary.sample, left_out=tuple(after)))
            lost = [first[one].within(values) for number, one in setup.lost if number == reward]
            earlier_rounds = (
                Within(reward, values, lambda log: log)(of_earlier.sample) if of_earlier else None
            )
            log = SummarizedLog.of(source, setup, summary, seen["lists"])
            log = replace(log, leaks=leaks, earlier=earlier_rounds, lost=lost)
            chosen = choose(summary.sample, name is not None)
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
    """Sum what the leak test needs, and keep the rounds that show the targets' best items."""
    seen = Named()
    for part, picks in test.picks(log.unthinned()):
        seen += Named(tally=Tally.of(part, picks))
        if log.count is None:
            interests = (
                interest(p, test.logging, part, picks.get(k)) for k, p in test.targets.items()
            )
            seen += Named(favoured=Favoured.of(part, interests))
    return seen


def _unthinned_summary(log: Log) -> Summary | None:
    return Summary.of(even) if log.is_thinned and len(even := log.unthinned()) else None


def _with_provable(
    runs: Sequence[Run], estimators: Mapping[str, Estimator], check: Fitted | None
) -> Sequence[Run]:
    """Return the whole log's runs, with each candidate's supported part evaluated."""
    if not (parts := provable_parts(runs[0].log)):
        return runs
    phase("judging what the log can")
    fits = {run.reward: fit(summarized_for(run.log, parts), estimators, check) for run in runs}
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
    """Pass on the whole log's warning of a misstated policy, which a small segment can miss."""
    if segment.having("logging_mismatch"):
        return segment
    shown = whole.having("logging_mismatch")
    alerts, of_check = (*shown, *segment.alerts), (*shown, *segment.check_alerts)
    twin = segment.twin and replace(segment.twin, alerts=(*shown, *segment.twin.alerts))
    return replace(segment, alerts=alerts, check_alerts=of_check, twin=twin)


def _restricted(first: Named, values: frozenset[str] | None) -> dict[Any, Any]:
    """Return the first pass's results for the segment with these `values`, or for the whole log.

    A segment's sample is the larger of its own, and its part of the whole log's.
    """
    lists = first.get("lists")
    if values is None:
        return first["whole"] | {"lists": lists}
    seen = reduce(operator.add, (first["segments"][value] for value in sorted(values)))
    summary, whole = seen["summary"], first["whole"]["summary"].sample
    if favoured := first["whole"]["summary"].favoured:
        summary = replace(summary, favoured=favoured.take(favoured.rows_in(values)))
    sample = summary.sample.take(np.argsort(summary.sample.number))
    sample = max(sample, whole.take(whole.rows_in(values)), key=len)
    summary = replace(summary, reservoir=sample, most=len(sample))
    return seen | {"summary": summary, "lists": lists and lists.within(values)}


def _segments(sizes: Mapping[str, int]) -> dict[str, frozenset[str]]:
    """Group the values of `by` into segments, from the largest. Rare values share `OTHERS`."""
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
