"""The one rule: a verdict is given exactly when it survives every check.

Each check that found something gives the range that the lift could have, if the fault is as bad as
the data allows. The verdict is "better" if the lift's interval and every such range lie above zero,
and "worse" if they all lie below. docs/checks.md has each range.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from ..alerts import Alert
from ..engine import lifts
from ..engine.conclude import Evaluation
from ..engine.protocol import Conclusion
from ..intervals.interval import Interval
from ..intervals.sums import CONTROL
from .results import Sensitivity

SAME = "it shows just what the logging policy showed"
NO_CONTROL = Alert("no_control", "", "it has no rounds of the control arm", "Judge a wider group.")
CANNOT_TELL = "cannot tell"
#: These say that a model may be wrong. What the log shows without one is then as bad as it can be.
OF_THE_MODEL = ("direct_effect", "unsupported")
#: A misstated logging policy sets off other checks too. A short log mends itself, unlike the rest.
NAMING_ORDER = {"logging_mismatch": -1, "effective_size": 1}


@dataclass(frozen=True)
class Ruling:
    """`ranges` start with the one that is nearest to overturning the verdict, or furthest past it.

    `doubt` is that check's finding, if it and not the noise is what stands in the way.
    """

    lift: Interval
    verdict: str
    reason: str
    doubt: str
    ranges: tuple[Sensitivity, ...]

    @property
    def least(self) -> float:
        return min([self.lift.lower, *(one.lower for one in self.ranges)])

    @property
    def most(self) -> float:
        return max([self.lift.upper, *(one.upper for one in self.ranges)])


def rule(lift: Interval, ranges: Iterable[Sensitivity], evaluation: Evaluation) -> Ruling:
    """Give the verdict on a lift, with the `ranges` that the checks allow it."""
    # Rounding error must not make a policy differ from itself.
    rounding = 1e-12 * max(map(abs, evaluation.headline.sums.reward_range))
    is_above = lift.value > 0

    def clearance(ends: Interval | Sensitivity) -> float:
        return (ends.lower if is_above else -ends.upper) - rounding

    ranges = sorted(ranges, key=clearance)
    ranges = tuple(replace(one, overturns=bool(clearance(one) <= 0)) for one in ranges)
    against = [one for one in ranges if one.overturns]
    if clearance(lift) > 0 and not against:
        reason = f"the whole interval of the lift is {'above' if is_above else 'below'} zero"
        return Ruling(lift, "better" if is_above else "worse", reason, "", ranges)
    against.sort(key=lambda one: NAMING_ORDER.get(one.code, 0))
    doubts = [
        one.cause
        for one in against
        if clearance(lift) > 0
        or one.upper - one.lower >= 2 * lift.width
        or one.code in OF_THE_MODEL
    ]
    doubt = next(iter(doubts), "")
    reason = doubt or evaluation.headline.reason or "the interval of the lift includes zero"
    return Ruling(lift, CANNOT_TELL, reason, doubt, ranges)


def on_lift(
    evaluation: Evaluation, conclusion: Conclusion, alerts: Sequence[Alert], alpha: float
) -> Ruling:
    """Rule on the lift over production, by one estimator's `conclusion` and its `alerts`."""
    unsupported = evaluation.diagnostics.unsupported_mass
    lift = lifts.lift(conclusion, alpha, unsupported)
    ranges = list(_of_faults(evaluation, conclusion, alerts, lift, alpha))
    if conclusion.sums.lacks_control:
        ranges.append(_range(NO_CONTROL, -math.inf, math.inf))
    for allowance in conclusion.allowances:
        alone = lifts.lift(replace(conclusion, allowances=(allowance,)), alpha, unsupported)
        ranges.append(_range(allowance, alone.lower, alone.upper))
    return rule(lift, ranges, evaluation)


def _of_faults(
    evaluation: Evaluation,
    conclusion: Conclusion,
    alerts: Sequence[Alert],
    lift: Interval,
    alpha: float,
) -> Iterator[Sensitivity]:
    for alert in (alert for alert in alerts if alert.doubt):
        if alert.code in OF_THE_MODEL and evaluation.check is not None:
            ends = lift.reaching(lifts.lift(evaluation.check, alpha))
            yield _range(alert, ends.lower, ends.upper)
        else:
            below, above = lifts.reach(alert, conclusion)
            yield _range(alert, lift.lower + below, lift.upper + above)


def _range(alert: Alert, lower: float, upper: float) -> Sensitivity:
    ends = float(lower), float(upper)
    return Sensitivity(alert.code, *ends, overturns=False, cause=alert.doubt, remedy=alert.remedy)


def on_difference(
    gap: Interval, first: Evaluation, second: Evaluation, by_log: Interval | None
) -> Ruling:
    """Rule on the `gap` between two candidates. One fault may move them in opposite directions.

    `by_log` is their difference with no model of the reward.
    """
    reaches: dict[str, tuple[Alert, float, float]] = {}
    for evaluation, sign in ((first, 1), (second, -1)):
        for alert in (alert for alert in evaluation.alerts if alert.doubt):
            if alert.code in OF_THE_MODEL and by_log is not None:
                ends = gap.reaching(by_log)
                reaches[alert.code] = alert, ends.lower, ends.upper
                continue
            _, lower, upper = reaches.get(alert.code, (alert, gap.lower, gap.upper))
            below, above = sorted(sign * end for end in lifts.reach(alert, evaluation.headline))
            reaches[alert.code] = alert, lower + below, upper + above
    return rule(gap, (_range(*ends) for ends in reaches.values()), first)


def is_logging_policy(evaluation: Evaluation) -> bool:
    """Whether every item's weight is 1, so that any lift is a model's noise."""
    if evaluation.check is None:
        return False
    sums = evaluation.check.sums
    if CONTROL[0] in sums.names and sums.mean(CONTROL[0]) < 1:  # The arms' mixture is no control.
        return False
    return abs(sums.mean("weight") - 1) < 1e-3 and sums.heaviest.max() < 1 + 1e-6
