"""An experiment, as data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .case import Case, Setting
from .estimators import FOREST, LOGISTIC

PROFILES = ("quick", "published", "full")
QUICK_SEEDS = 10
QUICK_SIZES = {"n_rounds": 400, "n_actions": 20}


def _fits_rewards(estimator: str) -> bool:
    return any(word in estimator for word in ("Adaptive", "MDR", "OffCEM", "mse", "learned"))


@dataclass(frozen=True)
class Point:
    """One setting of an experiment, and how many seeds each estimator gets there."""

    label: Any
    setting: Setting
    seeds: Mapping[str, int]


@dataclass(frozen=True)
class Experiment:
    """`base`, with `axis` set to each of `values`. A mapping of values names whole settings.

    The `full` profile runs every estimator on `seeds` logs at every value. `published` runs the
    forest's estimators and logistic weights only at the values in `forest_seeds` and
    `logistic_seeds`, and those in `fewer_seeds` on fewer logs. `quick` runs small logs at `quick`
    values. `standardize` applies to the paper's world, where a setting does not say.
    """

    sources: Mapping[str, Callable[..., Case]]  # By the name that a setting gives as its source.
    title: str
    base: Setting
    axis: str
    values: Sequence[Any] | Mapping[str, Setting]
    quick: Sequence[Any]
    estimators: Sequence[str]
    seeds: int = 100
    forest_seeds: Mapping[Any, int] = field(default_factory=dict)
    logistic_seeds: Mapping[Any, int] = field(default_factory=dict)
    fewer_seeds: Mapping[str, int] = field(default_factory=dict)
    standardize: bool = False

    def points(self, profile: str) -> Iterator[Point]:
        for value in self.quick if profile == "quick" else self.values:
            change = self.values[value] if isinstance(self.values, Mapping) else {self.axis: value}
            setting = {**self.base, **change}
            if self.standardize and setting["source"] == "paper":
                setting.setdefault("standardize", True)
            if profile == "quick":
                setting |= {k: v for k, v in QUICK_SIZES.items() if k in setting and k != self.axis}
                if setting["source"] == "open_bandit":  # Any fewer rounds would hold no click.
                    setting["n_rounds"] = 4000
            seeds = {name: self._n_seeds(name, value, profile) for name in self.estimators}
            yield Point(value, setting, {name: n for name, n in seeds.items() if n})

    def _n_seeds(self, estimator: str, value: Any, profile: str) -> int:
        is_slow = estimator in (*FOREST, LOGISTIC)
        if profile == "quick":
            return 1 if is_slow else 2 if _fits_rewards(estimator) else QUICK_SEEDS
        if profile == "full":
            return self.seeds
        if is_slow:
            return (self.forest_seeds if estimator in FOREST else self.logistic_seeds).get(value, 0)
        return self.fewer_seeds.get(estimator, self.seeds)

    def with_base(self, **changes: Any) -> Experiment:
        return replace(self, base={**self.base, **changes})
