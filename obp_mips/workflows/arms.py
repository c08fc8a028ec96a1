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
    """Return the moments of the arm's rounds under the key True, and the others' under False.

    A round's weight is the chance that the other side would have shown its item, over the sum of
    both sides' chances. So weighted, the two sides show the same items, and no weight is above 1.
    """
    total = Named()
    for part in map(log.take, slices(len(log), setup.most_rounds)):
        batch = setup.batches(part)[""]
        pair = batch.weighting().pair
        of_arm, others = pair.target.logged, pair.logging.logged
        is_in_arm = np.asarray(part.arm) == arm
        weight = np.where(is_in_arm, others, of_arm) / (of_arm + others)
        earned = np.array([part.reward, weight * part.reward, weight * batch.exposure])
        tables = {"earned": earned, "traits": traits(part)}
        for side in np.unique(is_in_arm).tolist():
            rows = np.flatnonzero(is_in_arm == side)
            kept = part.take(rows)
            moments = {k: Moments.of(v[:, rows], kept.group, kept.count) for k, v in tables.items()}
            total += Named({side: Named(moments)})
    return total


def backtests(
    source: Source, names: Sequence[str], predict: Callable[[Source, int], Study]
) -> dict[int, dict[str, Backtest]]:
    """Return the backtests by reward and arm. `predict` studies an arm's policy on some rounds."""
    sample = source.scan(Summary.of).sample
    arms = np.unique(np.asarray(sample.arm)).tolist()
    if len(arms) < 2:
        return {}
    traits = Traits.of(sample)
    tested: dict[int, dict[str, Backtest]] = {}
    for arm in arms:
        for run in predict(OtherArms(source, arm), arm).runs:
            by_side = partial(_sides, run.log.setup, traits, arm)
            sides = source.scan(Within(run.reward, None, by_side))
            backtest = _backtest(run.evaluations[""], sides[True], sides[False], run.alpha)
            tested.setdefault(run.reward, {})[names[arm]] = backtest
    return tested


def _backtest(evaluation: Evaluation, arm: Side, others: Side, alpha: float) -> Backtest:
    """Test the prediction, and the two sides' rewards on shared items, each at half of `alpha`."""
    earned, of_reward = arm["earned"], np.eye(3)[0]
    mean, error = float(earned.mean[0]), earned.std_error(of_reward)

    def observed_at(level: float) -> Interval:
        margin = t_quantile(level, earned.n_units) * error
        return Interval(mean, mean - margin, mean + margin, error)

    headline = evaluation.again(alpha / 2)
    parts = (headline.sums.moments, headline.sums.slopes(headline.gradient)), (earned, -of_reward)
    shift, explained = by_imbalance(parts, others["traits"], arm["traits"])
    variance = max(0.0, headline.interval.std_error**2 + error**2 - explained)
    gap = lifts.difference(headline.interval, observed_at(alpha / 2), math.sqrt(variance))
    shared = _on_shared(arm, others, alpha / 2)
    agree = gap.lower <= shift <= gap.upper and (not shared or shared.lower <= 0 <= shared.upper)
    doubts = (CONTRADICTED if a.code == "logging_mismatch" else a.doubt for a in evaluation.grave)
    predicted, observed = evaluation.headline.interval, observed_at(alpha)
    return Backtest(
        *(predicted.value, predicted.lower, predicted.upper),
        *(observed.value, observed.lower, observed.upper),
        agree=bool(agree),
        doubt=next(doubts, ""),
        on_shared=shared,
    )


def _on_shared(arm: Side, others: Side, alpha: float) -> Interval | None:
    """Return the arm's mean reward less the others', on the items that both show."""
    gap, parts = 0.0, []
    for sign, earned in ((1, arm["earned"]), (-1, others["earned"])):
        _, reward, weight = earned.mean
        if not weight or reward**2 * earned.count**2 < MIN_SHARED * earned.scatter[1, 1]:
            return None
        gap += sign * reward / weight
        parts.append((earned, sign * np.array([0, 1, -reward / weight]) / weight))
    shift, explained = by_imbalance(parts, arm["traits"], others["traits"])
    variance = sum(earned.std_error(slopes) ** 2 for earned, slopes in parts) - explained
    value, error = float(gap - shift), math.sqrt(max(0.0, variance))
    margin = t_quantile(alpha, min(earned.n_units for earned, _ in parts)) * error
    return Interval(value, value - margin, value + margin, error)


def alerts_for(tested: Mapping[str, Backtest]) -> Iterator[Alert]:
    if any(backtest.doubt == CONTRADICTED for backtest in tested.values()):
        yield misstated("Some arm's rounds do not fit its own policy. Are the arms swapped?")
    missed = [f"arm {arm}" for arm, test in tested.items() if not (test.agree or test.doubt)]
    if missed:
        yield Alert(
            "backtest_failed",
            f"The other arms do not predict what {' and '.join(missed)} earned. That happens by "
            "chance in about one test in twenty. Otherwise something unlogged differs between "
            "the arms, and they must not be pooled. Judge each arm's rounds alone.",
            "the arms do not predict each other",
            "Judge each arm's rounds alone.",
        )
