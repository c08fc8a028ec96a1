"""The experiments, as data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .cases import Setting
from .estimators import FOREST, SLOW

PROFILES = ("quick", "published", "full")
QUICK_SEEDS = 10
QUICK_SIZES = {"n_rounds": 400, "n_actions": 20}
APPENDIX_PAIRS = [(beta, epsilon) for beta in (-1.0, 0.0, 1.0) for epsilon in (0.05, 0.8)]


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
    slow estimators only at the values in `slow_seeds`. `quick` runs small logs at `quick` values.
    """

    title: str
    base: Setting
    axis: str
    values: Sequence[Any] | Mapping[str, Setting]
    quick: Sequence[Any]
    estimators: Sequence[str]
    seeds: int = 100
    slow_seeds: Mapping[Any, int] = field(default_factory=dict)

    def points(self, profile: str) -> Iterator[Point]:
        for value in self.quick if profile == "quick" else self.values:
            change = self.values[value] if isinstance(self.values, Mapping) else {self.axis: value}
            setting = {**self.base, **change}
            if profile == "quick":
                setting |= {k: v for k, v in QUICK_SIZES.items() if k in setting and k != self.axis}
            seeds = {name: self._n_seeds(name, value, profile) for name in self.estimators}
            yield Point(value, setting, {name: n for name, n in seeds.items() if n})

    def _n_seeds(self, estimator: str, value: Any, profile: str) -> int:
        if profile == "quick":
            return 1 if estimator in SLOW else QUICK_SEEDS
        is_cut = profile == "published" and estimator in SLOW
        return self.slow_seeds.get(value, 0) if is_cut else self.seeds

    def with_base(self, **changes: Any) -> Experiment:
        return replace(self, base={**self.base, **changes})


PAPER = {
    "source": "paper",
    "n_actions": 1000,
    "n_rounds": 10_000,
    "beta": -1.0,
    "epsilon": 0.05,
    "reward_std": 2.5,
}
TWENTY_BINARY = {**PAPER, "n_cat_dim": 20, "n_cat_per_dim": 2}
SIZES = (800, 1600, 3200, 6400, 12_800, 25_600)
SYNTHETIC = ("IPS", *FOREST, "MIPS logistic", "MIPS fitted", "MIPS known")
REAL = (
    *("IPS", "Logged mean", *FOREST),
    *("MIPS naive Bayes", "MIPS naive Bayes, exact", "MIPS known", "MIPS known, exact"),
)

EXPERIMENTS = {
    "actions": Experiment(
        "Number of actions",
        PAPER,
        "n_actions",
        (10, 50, 100, 500, 1000, 2000, 5000),
        (10, 100),
        SYNTHETIC,
        slow_seeds={10: 50, 100: 20, 1000: 10},
    ),
    "rounds": Experiment(
        "Number of rounds",
        PAPER,
        "n_rounds",
        SIZES,
        (200, 800),
        SYNTHETIC,
        slow_seeds={800: 20, 3200: 10},
    ),
    "deficient": Experiment(
        "Deficient actions of 1,000",
        PAPER,
        "n_deficient_actions",
        (0, 100, 300, 500, 700, 900),
        (0, 15),
        SYNTHETIC,
    ),
    "unobserved": Experiment(
        "Unobserved dimensions of 20",
        TWENTY_BINARY,
        "n_unobserved_cat_dim",
        range(0, 20, 2),
        (0, 10, 18),
        SYNTHETIC,
    ),
    "selection": Experiment(
        "Number of rounds, with 20 binary dimensions",
        TWENTY_BINARY,
        "n_rounds",
        SIZES,
        (200, 800),
        ("MIPS known", "MIPS known, greedy"),
    ),
    "beta": Experiment(
        "Logging policy (beta)",
        PAPER,
        "beta",
        (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0),
        (-1.0, 1.0),
        SYNTHETIC,
    ),
    "epsilon": Experiment(
        "Target policy (epsilon)",
        PAPER,
        "epsilon",
        (0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
        (0.0, 1.0),
        SYNTHETIC,
    ),
    "noise": Experiment(
        "Reward noise (standard deviation)",
        PAPER,
        "reward_std",
        (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0),
        (0.5, 4.0),
        SYNTHETIC,
    ),
    "generator": Experiment(
        "Generator",
        PAPER,
        "source",
        {"this package's": {"source": "paper"}, "OBP's": {"source": "obp"}},
        ("OBP's",),
        ("IPS", "MIPS fitted", "MIPS known", "The log's own true value"),
    ),
    "open-bandit": Experiment(
        "Open Bandit Dataset, shipped sample",
        {"source": "open_bandit", "n_rounds": 10_000},
        "campaign",
        ("all", "men", "women"),
        ("men",),
        REAL,
        seeds=150,
        slow_seeds={"all": 30, "men": 30, "women": 30},
    ),
}

# In place of "open-bandit", when the full data is given.
FULL_OPEN_BANDIT = Experiment(
    "Open Bandit Dataset, campaign 'all'",
    {"source": "open_bandit", "campaign": "all"},
    "n_rounds",
    (10_000, 50_000, 100_000, 500_000),
    (1000,),
    REAL,
    seeds=150,
    slow_seeds={10_000: 30, 100_000: 30},
)
