"""All that an estimate needs to know about its rounds, by name, in a form that merges."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.categories import group
from ..numerics.moments import MANY_ROUNDS, Moments
from ..numerics.threads import in_lanes

#: Every estimator's sums have these. A value or a lift depends on no others of them.
LINEAR = ("direct", "term", "weight", "reward", "residual")
STANDARD = (*LINEAR, "residual squared", "weighted size")
CONTROL = ("control", "control reward")  # Those of an A/B test have these too.
HEAVIEST_KEPT = 1000
HANDFUL = 10  # Fewer rewards than this teach a model nothing, and settle no verdict.

#: A function's derivatives in the means of some columns, by name.
Gradient = Mapping[str, float]


def combined(*parts: tuple[float, Mapping]) -> dict:
    """The sum of some gradients, each times its factor."""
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
        return (
            float(self.moments.scatter[self._places[first], self._places[second]])
            / self.moments.count
        )

    def mean_product(self, first: str, second: str) -> float:
        return self.covariance(first, second) + self.mean(first) * self.mean(second)

    def std_error(self, gradient: Mapping) -> float:
        """Of a function of the means, by the delta method. A cluster is one unit."""
        return self.moments.std_error(self.slopes(gradient))

    def error_covariance(self, *gradients: Mapping) -> np.ndarray:
        return self.moments.error_covariance(np.array([self.slopes(one) for one in gradients]))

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
    parts: tuple[Sums, ...] = ()  # Those of each of the estimator's `parts`.
    scale: float | None = None  # For a log that is only planned, its length over the real one's.
    periods: Mapping[int, Sums] = field(default_factory=dict)  # Those of each one's rounds.
    equations: Any = None  # See `Fitted.equations`.
    whole: Sums | None = None  # For a period, those of the whole log.

    def __add__(self, other: Sums) -> Sums:  # type: ignore[override]
        equations = [part.equations for part in (self, other) if part.equations]
        return Sums(
            self.names,
            self.moments + other.moments,
            _heaviest(np.concatenate([self.heaviest, other.heaviest])),
            _range(*self.residual_range, *other.residual_range),
            _range(*self.reward_range, *other.reward_range),
            self.n_nonzero_rewards + other.n_nonzero_rewards,
            periods={**self.periods, **other.periods}
            | {
                k: sums + other.periods[k] for k, sums in self.periods.items() if k in other.periods
            },
            equations=reduce(operator.add, equations) if equations else None,
        )

    def with_constants(self, constants: Mapping[str, float]) -> Sums:
        """With further columns, which are the same in every round."""
        moments = self.moments.with_constants(np.array(list(constants.values())))
        periods = {k: sums.with_constants(constants) for k, sums in self.periods.items()}
        return replace(self, names=(*self.names, *constants), moments=moments, periods=periods)

    @property
    def has_a_handful(self) -> bool:
        """Of rewards, among many rounds with none."""
        return self.n_nonzero_rewards * (self.scale or 1) < min(HANDFUL, self.count / 2)

    @property
    def reward_bounds(self) -> tuple[float, float]:
        """What a reward is taken to lie within. A log of all 0 or all 1 is of clicks."""
        return (0.0, 1.0) if set(self.reward_range) <= {0, 1} else self.reward_range

    @property
    def lacks_control(self) -> bool:
        return CONTROL[0] in self.names and not self.mean(CONTROL[0])

    @property
    def baseline(self) -> tuple[float, Gradient]:
        """What lifts are taken over, with its gradient: the mean reward, or that of a control."""
        if CONTROL[0] not in self.names or self.lacks_control:
            return self.mean("reward"), {"reward": 1}
        share, earned = map(self.mean, CONTROL)
        return earned / share, {CONTROL[1]: 1 / share, CONTROL[0]: -earned / share**2}

    def planned(self, scale: float) -> Sums:
        parts = tuple(part.planned(scale) for part in self.parts)
        return replace(self, moments=self.moments.scaled(scale), parts=parts, scale=scale)

    def effective_count(self, name: str) -> float:
        """Kish's effective number of independent rounds, for a non-negative column."""
        effect = max(self.design_effect(name), self.design_effect("term"))
        squares = (
            self.mean_product(name, name)
            * effect
            * self.thinning("term" if name == "weight" else name)
        )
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
    count: np.ndarray | None = None  # Of the rounds that each stands for.
    is_control: np.ndarray | None = None

    @property
    def further(self) -> list[str]:
        return sorted(self.columns.keys() - {"weight", "fitted", "direct"})

    @property
    def names(self) -> tuple[str, ...]:
        return (*STANDARD, *(() if self.is_control is None else CONTROL), *self.further)

    def table(self, rows: slice = slice(None)) -> np.ndarray:
        """A row for each of the `names`."""
        weight, further = self.columns["weight"][rows], self.further
        out = np.empty((len(self.names), len(weight)))
        direct, fitted = (
            self.columns[k][rows] if k in self.columns else 0.0 for k in ("direct", "fitted")
        )
        _fill(weight, self.reward[rows], direct, fitted, out)
        if self.exposure is not None:
            out[STANDARD.index("weight")] *= self.exposure[rows]
        if self.is_control is not None:
            out[len(STANDARD) :][:2] = (
                self.is_control[rows],
                self.is_control[rows] * self.reward[rows],
            )
        for row, name in zip(out[len(out) - len(further) :], further, strict=True):
            row[:] = self.columns[name][rows]
        return out

    def paired(self) -> dict[str, np.ndarray]:
        """The columns that a difference between two targets depends on."""
        control = () if self.is_control is None else CONTROL
        names = [*LINEAR, *control, *(name for name in self.further if name not in self.unpaired)]
        rows = dict(zip(self.names, self.table(), strict=True))
        return {name: rows[name].copy() for name in names}

    def round_rewards(self, normalized: bool) -> np.ndarray:
        """Per round, the terms of `weighted_mean`."""
        weight = self.columns["weight"]
        terms = weight * (self.reward - self.columns.get("fitted", 0))
        terms /= weight.mean() if normalized and weight.any() else 1
        return terms + self.columns.get("direct", 0)

    def sums(self, period: np.ndarray | None = None) -> Sums:
        """With each round's `period`, or -1 for none, also those of each."""
        if period is None:
            return self._sums()
        members, starts = group(period + 1, period.max() + 2)
        rows = enumerate(np.split(members, starts[1:-1])[1:])
        return replace(
            self._sums(),
            periods={k: self._few(in_period)._sums() for k, in_period in rows if len(in_period)},
        )

    def _few(self, rows: np.ndarray) -> Terms:
        """Some rounds, with their clusters in fewer groups, so that many periods fit in memory."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        groups = None if self.group is None else self.group[rows].astype(np.uint8)
        others = {name: getattr(self, name) for name in ("exposure", "count", "is_control")}
        taken = {name: values[rows] for name, values in others.items() if values is not None}
        return Terms(columns, self.reward[rows], groups, **taken)

    def _sums(self) -> Sums:
        names = self.names

        def of(rows: slice) -> Sums:
            table = self.table(rows)
            group, count = (
                None if column is None else column[rows] for column in (self.group, self.count)
            )
            residual, reward = table[names.index("residual")], self.reward[rows]
            ranges = (residual.min(), residual.max()), (reward.min(), reward.max())
            nonzero = count @ (reward != 0) if _are_equal(count) else np.count_nonzero(reward != 0)
            return Sums(names, Moments.of(table, group, count), np.empty(0), *ranges, int(nonzero))

        size = MANY_ROUNDS * (1 if self.group is None else 4)  # Sums by group are large.
        lanes = in_lanes(len(self.reward), size, lambda lane: reduce(operator.add, map(of, lane)))
        weights = self.columns["weight"]
        if _are_equal(self.count):
            top = np.argsort(weights)[-HEAVIEST_KEPT:]
            weights = np.repeat(weights[top], np.minimum(self.count[top], HEAVIEST_KEPT))
        return replace(reduce(operator.add, lanes), heaviest=_heaviest(weights))


def _fill(
    weight: np.ndarray, reward: np.ndarray, direct: ArrayLike, fitted: ArrayLike, out: np.ndarray
) -> None:
    """The rows of `STANDARD`, in its order."""
    out[0], out[2], out[3] = direct, weight, reward
    residual = np.subtract(reward, fitted, out=out[4])
    np.multiply(weight, residual, out=out[1])
    np.square(residual, out=out[5])
    np.multiply(weight, np.abs(reward), out=out[6])


def _are_equal(count: np.ndarray | None) -> TypeGuard[np.ndarray]:
    """Whether it counts rounds that were all seen."""
    return count is not None and count.dtype.kind != "f"


def _range(*numbers: float) -> tuple[float, float]:
    return min(numbers), max(numbers)


def _heaviest(weights: np.ndarray) -> np.ndarray:
    if len(weights) > 16 * HEAVIEST_KEPT:
        # The maxima of equal chunks give a floor that discards most weights without a sort.
        chunks = weights[: len(weights) // HEAVIEST_KEPT * HEAVIEST_KEPT]
        floor = chunks.reshape(-1, HEAVIEST_KEPT).max(axis=0).min()
        weights = np.concatenate([weights[weights > floor], np.full(HEAVIEST_KEPT, floor)])
    cut = len(weights) - HEAVIEST_KEPT
    return (np.partition(weights, cut)[cut:] if cut > 0 else weights).copy()
