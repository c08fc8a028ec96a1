"""An A/B test's log: predict each arm from the others' rounds, beside what it really earned."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..alerts import Alert
from ..diagnostics.arms import Traits, by_imbalance
from ..diagnostics.logging_policy import CONTRADICTED, misstated
from ..engine import lifts
from ..engine.conclude import Evaluation
from ..engine.passes import Named, Within
from ..engine.setup import Setup
from ..engine.source import Source
from ..engine.study import Study
from ..intervals.interval import Interval, t_quantile
from ..log import Log, Summary
from ..numerics.moments import Moments
from ..numerics.threads import slices
from ..verdicts.results import Backtest

T = TypeVar("T")
Side = Mapping[str, Moments]

MIN_SHARED = 10  # About the rewards that each side needs on shared items, for a normal test.


@dataclass(frozen=True)
class OtherArms:
    """A source's rounds that are not in one arm, as one segment with no control."""

    source: Source
    arm: int

    def scan(self, aggregate: Callable[[Log], T]) -> T:
        return self.source.scan(partial(_aggregate_others, aggregate, self.arm))

    def label(self, action: int) -> object:
        return self.source.label(action)

    def place(self, number: int) -> str:
        return self.source.place(number)


def _aggregate_others(aggregate: Callable[[Log], Any], arm: int, log: Log) -> Any:
    rows = np.flatnonzero(log.arm != arm)
    return aggregate(replace(log.take(rows), segment=None)) if len(rows) else None


def _sides(setup: Setup, traits: Traits, arm: int, log: Log) -> Named:
    """Moments in the arm's own rounds, under True, and in the others'.

    A round's weight is the chance that the other side would have shown its item, over the sum of
    both sides' chances. So weighted, the two sides show the same items, and no weight is above 1.
    """
    total = Named()
    for part in map(log.take, slices(len(log), setup.most_rounds)):
        batch, is_own = setup.batches(part)[""], np.asarray(part.arm) == arm
        of_arm, others = (pair := batch.weighting().pair).target.logged, pair.logging.logged
        weight = np.where(is_own, others, of_arm) / (of_arm + others)
        earned = np.array([part.reward, weight * part.reward, weight * batch.exposure])
        tables = {"earned": earned, "traits": traits(part)}
        for side in np.unique(is_own).tolist():
            few = part.take(rows := np.flatnonzero(is_own == side))
            moments = {k: Moments.of(v[:, rows], few.group, few.count) for k, v in tables.items()}
            total += Named({side: Named(moments)})
    return total


def backtests(
    source: Source, names: Sequence[str], predict: Callable[[Source, int], Study]
) -> dict[int, dict[str, Backtest]]:
    """By reward and arm. `predict` studies one arm's policy on some rounds."""
    sample, tested = source.scan(Summary.of).sample, dict[int, dict[str, Backtest]]()
    arms, traits = np.unique(np.asarray(sample.arm)).tolist(), Traits.of(sample)
    for arm in arms if len(arms) > 1 else ():
        for run in predict(OtherArms(source, arm), arm).runs:
            sides = source.scan(
                Within(run.reward, None, partial(_sides, run.log.setup, traits, arm))
            )
            backtest = _tested(run.evaluations[""], sides[True], sides[False], run.alpha)
            tested.setdefault(run.reward, {})[names[arm]] = backtest
    return tested


def _tested(evaluation: Evaluation, arm: Side, others: Side, alpha: float) -> Backtest:
    """Two tests, each at half of `alpha`."""
    earned, headline = arm["earned"], evaluation.again(alpha / 2)
    mean, error = float(earned.mean[0]), earned.std_error(unit := np.eye(3)[0])

    def observed(level: float) -> Interval:
        margin = t_quantile(level, earned.n_units) * error
        return Interval(mean, mean - margin, mean + margin, error)

    parts = (headline.sums.moments, headline.sums.slopes(headline.gradient)), (earned, -unit)
    shift, explained = by_imbalance(parts, others["traits"], arm["traits"])
    variance = max(0.0, headline.interval.std_error**2 + error**2 - explained)
    gap = lifts.difference(headline.interval, observed(alpha / 2), math.sqrt(variance))
    shared = _on_shared(arm, others, alpha / 2)
    agree = gap.lower <= shift <= gap.upper and (not shared or shared.lower <= 0 <= shared.upper)
    doubts = (CONTRADICTED if a.code == "logging_mismatch" else a.doubt for a in evaluation.grave)
    doubt = next(doubts, "")
    said, seen = evaluation.headline.interval, observed(alpha)
    ends = (said.value, said.lower, said.upper, mean, seen.lower, seen.upper)
    return Backtest(*ends, bool(agree), doubt, shared)


def _on_shared(arm: Side, others: Side, alpha: float) -> Interval | None:
    """The arm's mean reward less the others', on the items that both show."""
    gap, parts = 0.0, []
    for sign, earned in ((1, arm["earned"]), (-1, others["earned"])):
        _, reward, weight = earned.mean
        if not weight or reward**2 * earned.count**2 < MIN_SHARED * earned.scatter[1, 1]:
            return None
        gap += sign * reward / weight
        parts.append((earned, sign * np.array([0, 1, -reward / weight]) / weight))
    shift, explained = by_imbalance(parts, arm["traits"], others["traits"])
    variance = sum(earned.std_error(slopes) ** 2 for earned, slopes in parts) - explained
    error, value = math.sqrt(max(0.0, variance)), float(gap - shift)
    margin = t_quantile(alpha, min(earned.n_units for earned, _ in parts)) * error
    return Interval(value, value - margin, value + margin, error)


def alerts_for(tested: Mapping[str, Backtest]) -> Iterator[Alert]:
    if any(backtest.doubt == CONTRADICTED for backtest in tested.values()):
        yield misstated("Some arm's rounds do not fit its own policy. Are the arms swapped?")
    if missed := [
        f"arm {arm}" for arm, backtest in tested.items() if not (backtest.agree or backtest.doubt)
    ]:
        yield Alert(
            "backtest_failed",
            f"The other arms do not predict what {' and '.join(missed)} earned. That happens by "
            "chance in about one test in twenty. Otherwise something unlogged differs between "
            "the arms, and they must not be pooled. Judge each arm's rounds alone.",
            "the arms do not predict each other",
            "Judge each arm's rounds alone.",
        )
