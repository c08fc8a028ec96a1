"""An A/B test's log: predict each arm from the others' rounds, beside what it really earned."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..alerts import Alert
from ..decision import lifts
from ..decision.results import Backtest
from ..estimation.source import Source
from ..estimation.study import Study
from ..estimation.visits import Named
from ..inference.interval import Interval, t_quantile
from ..log import Log
from ..numerics.moments import Moments

T = TypeVar("T")


@dataclass(frozen=True)
class OtherArms:
    """A source's rounds that are not in one arm, as one segment with no control."""

    source: Source
    arm: int

    def scan(self, visit: Callable[[Log], T]) -> T:
        return self.source.scan(partial(_visit_others, visit, self.arm))

    def label(self, action: int) -> object:
        return self.source.label(action)

    def place(self, number: int) -> str:
        return self.source.place(number)


def _visit_others(visit: Callable[[Log], Any], arm: int, log: Log) -> Any:
    rows = np.flatnonzero(log.arm != arm)
    return visit(replace(log.take(rows), segment=None)) if len(rows) else None


def _by_arm(log: Log) -> Named:
    parts = {
        int(arm): log.take(np.flatnonzero(log.arm == arm)) for arm in np.unique(np.asarray(log.arm))
    }
    return Named(
        {k: Moments.of(np.array(own.all_rewards), own.group, own.count) for k, own in parts.items()}
    )


def backtests(
    source: Source, names: Sequence[str], predict: Callable[[Source, int], Study], alpha: float
) -> dict[int, dict[str, Backtest]]:
    """By reward and arm. `predict` studies one arm's policy on some rounds."""
    earned, found = source.scan(_by_arm), dict[int, dict[str, Backtest]]()
    for arm, moments in sorted(earned.items()) if len(earned) > 1 else ():
        for run in predict(OtherArms(source, arm), arm).runs:
            (evaluation,), mean = run.evaluations.values(), float(moments.mean[run.reward])
            error = moments.std_error(np.eye(len(moments.mean))[run.reward])
            margin, predicted = (
                t_quantile(alpha, moments.n_units) * error,
                evaluation.headline.interval,
            )
            observed = Interval(mean, mean - margin, mean + margin, error)
            gap = lifts.difference(predicted, observed, math.hypot(predicted.std_error, error))
            doubt = next((alert.doubt for alert in evaluation.alerts if alert.doubt), "")
            ends = (predicted.lower, predicted.upper, mean, observed.lower, observed.upper)
            own = Backtest(predicted.value, *ends, bool(gap.lower <= 0 <= gap.upper), doubt)
            found.setdefault(run.reward, {})[names[arm]] = own
    return found


def alerts_for(tested: Mapping[str, Backtest]) -> Iterator[Alert]:
    if missed := [f"arm {arm}" for arm, own in tested.items() if not (own.agree or own.doubt)]:
        yield Alert(
            "backtest_failed",
            f"The other arms do not predict what {' and '.join(missed)} earned. That happens by "
            "chance in about one test in twenty. Otherwise something unlogged differs between "
            "the arms, and they must not be pooled. Judge each arm's rounds alone.",
            "the arms do not predict each other",
        )
