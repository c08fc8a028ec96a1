"""All that an estimate needs to know about its rounds, by name, in a form that merges."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeGuard

import numpy as np

from ..numerics.categories import group
from ..numerics.moments import MANY_ROUNDS, Moments
from ..numerics.threads import in_lanes

#: Every estimator's sums have these. A value or a lift depends on no others of them.
LINEAR = ("direct", "term", "weight", "reward", "residual")
STANDARD = (*LINEAR, "residual squared", "weighted size")
CONTROL = ("control", "control reward")  # The sums of an A/B test have these too.
HEAVIEST_KEPT = 1000
HANDFUL = 10  # Fewer rewards than this teach a model nothing, and settle no verdict.

#: A function's derivatives in the means of some columns, by name.
Gradient = Mapping[str, float]


def combined(*parts: tuple[float, Mapping]) -> dict:
    """Return the sum of some gradients, each times its factor."""
    total: dict = {}
    for factor, gradient in parts:
        for name, slope in gradient.items():
            total[name] = total.get(name, 0.0) + factor * slope
    return total


@dataclass(frozen=True)
class Means:
    """The moments of some named columns."""

    names: tuple[Hashable, ...]
    moments: Moments

    def __add__(self, other: Means) -> Means:
        return Means(self.names, self.moments + other.moments)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {name: place for place, name in enumerate(self.names)}

    @property
    def count(self) -> int:
        return round(self.moments.count)

    def mean(self, name: str) -> float:
        return float(self.moments.mean[self._places[name]])

    def covariance(self, first: str, second: str) -> float:
        scatter = self.moments.scatter[self._places[first], self._places[second]]
        return float(scatter) / self.moments.count

    def mean_product(self, first: str, second: str) -> float:
        return self.covariance(first, second) + self.mean(first) * self.mean(second)

    def std_error(self, gradient: Mapping) -> float:
        """Return the delta-method error of a function of the means. A cluster is one unit."""
        return self.moments.std_error(self.slopes(gradient))

    def error_covariance(self, *gradients: Mapping) -> np.ndarray:
        return self.moments.error_covariance(np.array([*map(self.slopes, gradients)]))

    def slopes(self, gradient: Mapping) -> np.ndarray:
        slopes = np.zeros(len(self.names))
        slopes[[self._places[name] for name in gradient]] = list(gradient.values())
        return slopes

    def design_effect(self, name: str) -> float:
        return self.moments.design_effect(self._places[name])

    def thinning(self, name: str = "residual") -> float:
        return self.moments.thinning(self._places[name])


@dataclass(frozen=True)
class Sums(Means):
    """One estimator's columns for one target, over any number of rounds."""

    heaviest: np.ndarray  # The largest weights, in no order.
    residual_range: tuple[float, float]
    reward_range: tuple[float, float]
    n_nonzero_rewards: int
    key: Hashable = None  # The engine's name for these sums.
    parts: tuple[Sums, ...] = ()  # The sums of each of the estimator's `parts`.
    scale: float | None = None  # For a log that is only planned, its length over the real one's.
    periods: Mapping[int, Sums] = field(default_factory=dict)  # The sums of each period's rounds.
    equations: Any = None  # See `Fitted.equations`.
    whole: Sums | None = None  # For a period, the sums of the whole log.

    def __add__(self, other: Sums) -> Sums:  # type: ignore[override]
        equations = [part.equations for part in (self, other) if part.equations]
        periods = dict(self.periods)
        for k, sums in other.periods.items():
            periods[k] = periods[k] + sums if k in periods else sums
        return Sums(
            self.names,
            self.moments + other.moments,
            heaviest=_heaviest(np.concatenate([self.heaviest, other.heaviest])),
            residual_range=_range(*self.residual_range, *other.residual_range),
            reward_range=_range(*self.reward_range, *other.reward_range),
            n_nonzero_rewards=self.n_nonzero_rewards + other.n_nonzero_rewards,
            periods=periods,
            equations=reduce(operator.add, equations) if equations else None,
        )

    def with_constants(self, constants: Mapping[str, float]) -> Sums:
        """Return the sums with further columns, which are the same in every round."""
        moments = self.moments.with_constants(np.array(list(constants.values())))
        periods = {k: sums.with_constants(constants) for k, sums in self.periods.items()}
        return replace(self, names=(*self.names, *constants), moments=moments, periods=periods)

    @property
    def has_few_rewards(self) -> bool:
        """Whether fewer than `HANDFUL` rounds, and fewer than half of them, have a reward."""
        return self.n_nonzero_rewards * (self.scale or 1) < min(HANDFUL, self.count / 2)

    @property
    def reward_bounds(self) -> tuple[float, float]:
        """The range that a reward is taken to lie in. A log of all 0 or all 1 is of clicks."""
        return (0.0, 1.0) if set(self.reward_range) <= {0, 1} else self.reward_range

    @property
    def lacks_control(self) -> bool:
        """Whether these are rounds of an A/B test, none of which is the control's."""
        return "control" in self.names and not self.mean("control")

    @property
    def baseline(self) -> tuple[float, Gradient]:
        """What lifts are taken over, with its gradient: the mean reward, or that of a control."""
        if "control" not in self.names or self.lacks_control:
            return self.mean("reward"), {"reward": 1}
        share, earned = map(self.mean, CONTROL)
        return earned / share, {"control reward": 1 / share, "control": -earned / share**2}

    def planned(self, scale: float) -> Sums:
        """Return the sums that a log `scale` times as long is expected to give."""
        parts = tuple(part.planned(scale) for part in self.parts)
        return replace(self, moments=self.moments.scaled(scale), parts=parts, scale=scale)

    def effective_count(self, name: str) -> float:
        """Return Kish's effective number of independent rounds, for a non-negative column."""
        effect = max(self.design_effect(name), self.design_effect("term"))
        thinning = self.thinning("term" if name == "weight" else name)
        squares = self.mean_product(name, name) * effect * thinning
        return self.count * self.mean(name) ** 2 / squares if squares > 0 else 0.0


@dataclass(frozen=True)
class Terms:
    """An estimator's `columns` in some rounds, from which the `STANDARD` ones follow.

    `columns` has "weight". It may have "fitted", a model's reward of what was logged, and "direct",
    its value of the target. Then "residual" is the reward less "fitted", and "term" is that times
    "weight". Any other column is summed as it is.
    """

    columns: Mapping[str, np.ndarray]
    reward: np.ndarray
    group: np.ndarray | None = None
    exposure: np.ndarray | None = None  # If slots are pooled, how much of a round each one is.
    unpaired: frozenset[str] = frozenset()  # Further columns that no gradient names.
    count: np.ndarray | None = None  # How many rounds each row stands for.
    is_control: np.ndarray | None = None

    @property
    def further(self) -> list[str]:
        return sorted(self.columns.keys() - {"weight", "fitted", "direct"})

    @property
    def _control(self) -> tuple[str, ...]:
        return () if self.is_control is None else CONTROL

    @property
    def names(self) -> tuple[str, ...]:
        return (*STANDARD, *self._control, *self.further)

    def table(self, rows: slice = slice(None)) -> np.ndarray:
        """Return an array with a row for each of the `names`, and a column for each round."""
        weight, reward = self.columns["weight"][rows], self.reward[rows]
        direct = self.columns["direct"][rows] if "direct" in self.columns else 0.0
        fitted = self.columns["fitted"][rows] if "fitted" in self.columns else 0.0
        table = np.empty((len(self.names), len(weight)))
        row = dict(zip((*STANDARD, *self._control), table, strict=False))
        row["direct"][:] = direct
        row["weight"][:] = weight
        row["reward"][:] = reward
        residual = np.subtract(reward, fitted, out=row["residual"])
        np.multiply(weight, residual, out=row["term"])
        np.square(residual, out=row["residual squared"])
        np.multiply(weight, np.abs(reward), out=row["weighted size"])
        if self.exposure is not None:
            row["weight"] *= self.exposure[rows]
        if self.is_control is not None:
            row["control"][:] = self.is_control[rows]
            row["control reward"][:] = self.is_control[rows] * reward
        for place, name in enumerate(self.further, start=len(row)):
            table[place] = self.columns[name][rows]
        return table

    def paired(self) -> dict[str, np.ndarray]:
        """Return the columns that a difference between two targets depends on."""
        further = [name for name in self.further if name not in self.unpaired]
        rows = dict(zip(self.names, self.table(), strict=True))
        return {name: rows[name].copy() for name in (*LINEAR, *self._control, *further)}

    def round_rewards(self, normalized: bool) -> np.ndarray:
        """Return each round's term in `weighted_mean`."""
        weight = self.columns["weight"]
        terms = weight * (self.reward - self.columns.get("fitted", 0))
        if normalized and weight.any():
            terms /= weight.mean()
        return terms + self.columns.get("direct", 0)

    def sums(self, period: np.ndarray | None = None) -> Sums:
        """Sum all rounds. Given each round's `period`, or -1 for none, sum each period too."""
        if period is None:
            return self._sums()
        members, starts = group(period + 1, period.max() + 2)
        _, *by_period = np.split(members, starts[1:-1])
        periods = {k: self._take(rows)._sums() for k, rows in enumerate(by_period) if len(rows)}
        return replace(self._sums(), periods=periods)

    def _take(self, rows: np.ndarray) -> Terms:
        """Return some rounds, with their clusters in fewer groups to save memory."""
        return Terms(
            {name: column[rows] for name, column in self.columns.items()},
            self.reward[rows],
            group=None if self.group is None else self.group[rows].astype(np.uint8),
            exposure=_at(self.exposure, rows),
            count=_at(self.count, rows),
            is_control=_at(self.is_control, rows),
        )

    def _sums(self) -> Sums:
        def sum_lane(lane: Iterable[slice]) -> Sums:
            return reduce(operator.add, map(self._sum_block, lane))

        size = MANY_ROUNDS * (1 if self.group is None else 4)  # Sums by group are large.
        lanes = in_lanes(len(self.reward), size, sum_lane)
        weights = self.columns["weight"]
        if _counts_repeats(self.count):
            top = np.argsort(weights)[-HEAVIEST_KEPT:]
            weights = np.repeat(weights[top], np.minimum(self.count[top], HEAVIEST_KEPT))
        return replace(reduce(operator.add, lanes), heaviest=_heaviest(weights))

    def _sum_block(self, rows: slice) -> Sums:
        table = self.table(rows)
        residual, reward = table[STANDARD.index("residual")], self.reward[rows]
        count = _at(self.count, rows)
        is_nonzero = reward != 0
        n_nonzero = count @ is_nonzero if _counts_repeats(count) else np.count_nonzero(is_nonzero)
        return Sums(
            self.names,
            Moments.of(table, _at(self.group, rows), count),
            heaviest=np.empty(0),
            residual_range=(residual.min(), residual.max()),
            reward_range=(reward.min(), reward.max()),
            n_nonzero_rewards=int(n_nonzero),
        )


def _at(column: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    return None if column is None else column[rows]


def _counts_repeats(count: np.ndarray | None) -> TypeGuard[np.ndarray]:
    """Return whether `count` is of equal rounds that were all seen, and is no sample weight."""
    return count is not None and count.dtype.kind != "f"


def _range(*numbers: float) -> tuple[float, float]:
    return min(numbers), max(numbers)


def _heaviest(weights: np.ndarray) -> np.ndarray:
    """Return the `HEAVIEST_KEPT` largest weights, in no order."""
    if len(weights) > 16 * HEAVIEST_KEPT:
        # The maxima of equal chunks give a floor that discards most weights without a sort.
        chunks = weights[: len(weights) // HEAVIEST_KEPT * HEAVIEST_KEPT]
        floor = chunks.reshape(-1, HEAVIEST_KEPT).max(axis=0).min()
        weights = np.concatenate([weights[weights > floor], np.full(HEAVIEST_KEPT, floor)])
    cut = len(weights) - HEAVIEST_KEPT
    return (np.partition(weights, cut)[cut:] if cut > 0 else weights).copy()
