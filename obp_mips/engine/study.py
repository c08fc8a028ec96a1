"""A run of the engine for each reward and each segment, all in the same passes over the log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from ..intervals.sequential import level_at
from ..log import Log, Summary, rounds
from ..log.times import Periods
from ..progress import phase
from .conclude import Evaluation, conclude
from .first_pass import Checked, first_pass
from .fitting import Fit, SummarizedLog, fit
from .passes import Aggregate, Each, Within
from .periods import with_disagreement
from .protocol import Estimator, Fitted
from .score import Joint, Scorer, Totals
from .segments import OTHERS, restricted, segments_of, with_mismatch
from .setup import Setup
from .source import Source
from .within_log import Provable, provable_parts, summarized_for

#: A reward's number, and a segment's name or None for the whole log.
RunKey = tuple[int, str | None]


class Choice(Protocol):
    def __call__(self, sample: Log | None, *, is_segment: bool) -> Mapping[str, Estimator]:
        """Return the estimators to run on a sample. With None, it is all that were asked for."""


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
        return {
            label: replace(
                self,
                segment=label,
                alpha=self.alpha / len(labels),
                evaluations={name: one.periods[label] for name, one in self.evaluations.items()},
                joint=None,
                is_period=True,
                provable={},
            )
            for label in labels
        }


@dataclass(frozen=True)
class Study:
    runs: Sequence[Run]
    pooled: Sequence[str]  # The values that make up the segment `OTHERS`.
    #: Each run's alpha over the one that was asked for. It is below 1 if looks are repeated.
    strictness: float = 1.0


def run_study(
    source: Source,
    setup: Setup,
    choose: Choice,
    *,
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
    there are no times, one pass does both. `check` is the estimator that needs no model.

    The rounds of `earlier` only train the reward models. If `has_parts`, a third pass judges the
    supported part of each candidate that the log cannot judge whole.
    """
    estimators = choose(None, is_segment=False).values()
    ready = [estimator for estimator in estimators if isinstance(estimator, Fitted)]
    fits_models = len(ready) < len(estimators)
    scorers: dict[Any, Aggregate] = {}
    if not (fits_models or setup.needs_summary or has_times):
        scorer = Scorer.of(setup, dict.fromkeys(setup.targets, [*ready, check] if check else ready))
        scorers = {reward: Within(reward, None, scorer) for reward in range(n_rewards)}
    phase("reading the log")
    checked = first_pass(source, setup, scorers)
    summary, segments = checked.summary, segments_of(checked.sums)
    if checked.setup.logging is None and summary.sample.pscore is None:
        check = None
    periods = Periods.over(summary.first_time, summary.n_days or 1) if has_times else None
    has_room = fits_models and summary.n_rounds < rounds.SAMPLE_ROUNDS
    earlier_rounds = earlier.scan(Summary.of).sample if earlier and has_room else None

    phase("fitting models")
    fits: dict[RunKey, Fit] = {}
    totals: dict[RunKey, Totals] = {}
    second_pass: dict[RunKey, Aggregate] = {}
    for segment, values in [(None, None), *segments.items()]:
        sums = restricted(checked.sums, values)
        for reward in range(n_rewards):
            key = reward, segment
            log = _summarized(source, checked, sums, reward, values, earlier_rounds)
            chosen = choose(log.summary.sample, is_segment=segment is not None)
            fits[key] = fit(log, chosen, check, periods if segment is None else None)
            if scorers:
                totals[key] = sums[reward]
            else:
                second_pass[key] = Within(reward, values, fits[key].scorer)
    if second_pass:
        phase("scoring the log")
        totals = source.scan(Each(second_pass))

    phase("checking the estimates")
    level = level_at(summary.n_rounds, alpha) if is_sequential else alpha
    runs = _concluded(fits, totals, level, len(segments), summary.sample.commonest_reward)
    if has_parts:
        wholes = [runs[reward, None] for reward in range(n_rewards)]
        name, headline = next(iter(choose(summary.sample, is_segment=False).items()))
        runs |= {(run.reward, None): run for run in _with_provable(wholes, {name: headline}, check)}
    return Study([runs[key] for key in fits], sorted(segments.get(OTHERS, ())), level / alpha)


def _summarized(
    source: Source,
    checked: Checked,
    sums: Mapping[Any, Any],
    reward: int,
    values: frozenset[str] | None,
    earlier: Log | None,
) -> SummarizedLog:
    """Return the log of one reward, in the segment that has these `values` and first `sums`."""
    summary = sums["summary"].with_reward(reward)
    if checked.post_treatment:
        sample = replace(summary.sample, left_out=tuple(checked.post_treatment))
        summary = replace(summary, reservoir=sample)
    lost = [checked.sums[one].within(values) for k, one in checked.setup.lost if k == reward]
    if earlier is not None:
        earlier = Within(reward, values, lambda log: log)(earlier)
    log = SummarizedLog.of(source, checked.setup, summary, sums["lists"])
    return replace(log, leaks=checked.leaks, earlier=earlier, lost=lost)


def _concluded(
    fits: Mapping[RunKey, Fit],
    totals: Mapping[RunKey, Totals],
    alpha: float,
    n_segments: int,
    commonest: int,
) -> dict[RunKey, Run]:
    """Conclude each run. The `commonest` reward goes first, as it makes users leave a list."""
    runs: dict[RunKey, Run] = {}
    for key in sorted(fits, key=lambda key: key[0] != commonest):
        reward, segment = key
        log = fits[key].log
        level = alpha if segment is None else alpha / n_segments
        has_cut_lists = log.lists is not None and log.lists.cascade.part is not None
        ratios = None
        if of_clicks := runs.get((commonest, None if has_cut_lists else segment)):
            ratios = {target: one.ratio for target, one in of_clicks.evaluations.items()}
        evaluations = conclude(fits[key], totals[key], level, ratios)
        if segment is not None:
            whole = runs[reward, None].evaluations
            evaluations = {k: with_mismatch(one, whole[k]) for k, one in evaluations.items()}
        evaluations = {k: with_disagreement(one) for k, one in evaluations.items()}
        runs[key] = Run(reward, segment, level, log, evaluations, totals[key].joint)
    return runs


def _with_provable(
    runs: Sequence[Run], estimators: Mapping[str, Estimator], check: Fitted | None
) -> Sequence[Run]:
    """Return the whole log's runs, with each candidate's supported part evaluated."""
    if not (parts := provable_parts(runs[0].log)):
        return runs
    phase("judging what the log can")
    fits = {run.reward: fit(summarized_for(run.log, parts), estimators, check) for run in runs}
    scorers = {reward: Within(reward, None, one.scorer) for reward, one in fits.items()}
    totals = runs[0].log.source.scan(Each(scorers))
    extended = []
    for run in runs:
        evaluations = conclude(fits[run.reward], totals[run.reward], run.alpha)
        provable = {k: replace(part, evaluation=evaluations[k]) for k, part in parts.items()}
        extended.append(replace(run, provable=provable))
    return extended
