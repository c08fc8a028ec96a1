"""The experiments, as data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .cases import Setting
from .estimators import FOREST, SLOW

PROFILES = ("quick", "published", "full")
QUICK_SEEDS = 10
TABULAR_FAMILIES = ("nonlinear", "non-additive", "direct effect", "clicks")
QUICK_SIZES = {"n_rounds": 400, "n_actions": 20}
APPENDIX_PAIRS = [(beta, epsilon) for beta in (-1.0, 0.0, 1.0) for epsilon in (0.05, 0.8)]


def _fits_rewards(estimator: str) -> bool:
    return any(word in estimator for word in ("MDR", "OffCEM", "mse", "learned"))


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
    slow estimators only at the values in `slow_seeds`, and those in `fewer_seeds` on fewer
    logs. `quick` runs small logs at `quick` values.
    """

    title: str
    base: Setting
    axis: str
    values: Sequence[Any] | Mapping[str, Setting]
    quick: Sequence[Any]
    estimators: Sequence[str]
    seeds: int = 100
    slow_seeds: Mapping[Any, int] = field(default_factory=dict)
    fewer_seeds: Mapping[str, int] = field(default_factory=dict)

    def points(self, profile: str) -> Iterator[Point]:
        for value in self.quick if profile == "quick" else self.values:
            change = self.values[value] if isinstance(self.values, Mapping) else {self.axis: value}
            setting = {**self.base, **change}
            if profile == "quick":
                setting |= {k: v for k, v in QUICK_SIZES.items() if k in setting and k != self.axis}
                if setting["source"] == "open_bandit":  # Any fewer rounds would hold no click.
                    setting["n_rounds"] = 4000
            seeds = {name: self._n_seeds(name, value, profile) for name in self.estimators}
            yield Point(value, setting, {name: n for name, n in seeds.items() if n})

    def _n_seeds(self, estimator: str, value: Any, profile: str) -> int:
        if profile == "quick":
            return 1 if estimator in SLOW else 2 if _fits_rewards(estimator) else QUICK_SEEDS
        if profile == "full":
            return self.seeds
        if estimator in SLOW:
            return self.slow_seeds.get(value, 0)
        return self.fewer_seeds.get(estimator, self.seeds)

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
ROBUST = ("MDR fitted", "MDR known")
HARDER = {"source": "harder", "n_actions": 1000, "n_rounds": 10_000}
COMPARED = ("SNIPS", "SNMIPS known", "SNMIPS fitted", *ROBUST, "OffCEM known")
REAL = (
    *("IPS", "Logged mean", *FOREST),
    *("MIPS naive Bayes", "MIPS naive Bayes, exact", "MIPS known", "MIPS known, exact"),
    "MDR known",
)

EXPERIMENTS = {
    "actions": Experiment(
        "Number of actions",
        PAPER,
        "n_actions",
        (10, 50, 100, 500, 1000, 2000, 5000),
        (10, 100),
        (*SYNTHETIC, *ROBUST),
        slow_seeds={10: 50, 100: 20, 1000: 10},
        fewer_seeds=dict.fromkeys(ROBUST, 30),
    ),
    "rounds": Experiment(
        "Number of rounds",
        PAPER,
        "n_rounds",
        SIZES,
        (200, 800),
        (*SYNTHETIC, *ROBUST),
        slow_seeds={800: 20, 3200: 10},
        fewer_seeds=dict.fromkeys(ROBUST, 30),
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
        ("MIPS known", "MIPS known, greedy", "MIPS known, mse"),
        fewer_seeds={"MIPS known, greedy": 50, "MIPS known, mse": 30},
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
        slow_seeds={"all": 20, "men": 10, "women": 10},
        fewer_seeds={"MDR known": 30},
    ),
    "default": Experiment(
        "The paper's default world",
        PAPER,
        "world",
        {"default": {}},
        ("default",),
        (
            *("SNIPS", "MIPS known", "MIPS fitted", "SNMIPS known", "SNMIPS fitted", *ROBUST),
            *("MIPS known, exact", "MIPS known, mse", "MIPS pscore only", "MIPS no propensities"),
        ),
        seeds=200,
    ),
    "twenty": Experiment(
        "20 binary dimensions",
        {**TWENTY_BINARY, "n_rounds": 3200},
        "world",
        {"20 dimensions": {}},
        ("20 dimensions",),
        ("MIPS known", "MIPS fitted", "MIPS known, greedy", "MIPS known, mse", "MDR known"),
        seeds=200,
    ),
    "harder": Experiment(
        "Harder worlds",
        {"n_actions": 1000, "n_rounds": 10_000},
        "family",
        {
            **{name: {**HARDER, "family": name} for name in TABULAR_FAMILIES},
            "deficient": {**PAPER, "n_deficient_actions": 900},
        },
        TABULAR_FAMILIES,
        (*COMPARED, "MIPS known", "MIPS known, mse"),
        seeds=50,
        fewer_seeds={"OffCEM known": 20},
    ),
    # Here the known p(e|a) is a joint likelihood, which is slow to select on.
    "entangled": Experiment(
        "Worlds that break FittedWeights",
        HARDER,
        "family",
        ("dependent", "contextual"),
        ("dependent", "contextual"),
        (*COMPARED[:-1], "MIPS fitted", "MIPS fitted, mse"),
        seeds=30,
    ),
    "catalogue": Experiment(
        "Items in the catalogue",
        {"source": "catalog", "n_rounds": 20_000},
        "n_actions",
        (1000, 10_000, 100_000, 1_000_000),
        (100, 10_000),
        ("IPS compact", "MIPS catalogue", "MDR catalogue"),
        seeds=30,
    ),
    "faint": Experiment(
        "One unobserved dimension of 3",
        {**PAPER, "n_unobserved_cat_dim": 1},
        "beta",
        {"beta -1": {}, "uniform logging": {"beta": 0.0}},
        ("beta -1",),
        ("SNIPS", "MIPS known", "MDR known"),
        seeds=50,
    ),
    "low-rank": Experiment(
        "No features, and rewards of rank 3",
        {"source": "low_rank", "n_actions": 1000, "n_rounds": 10_000},
        "logging and noise",
        {
            f"beta {beta:g}, noise {noise:g}": {"beta": beta, "reward_std": noise}
            for beta in (-1.0, 0.0)
            for noise in (1.0, 2.5)
        },
        ("beta 0, noise 1",),
        ("SNIPS", "MIPS learned"),
        seeds=30,
    ),
}

# In place of "open-bandit", when the full data is given.
FULL_OPEN_BANDIT = Experiment(
    "Open Bandit Dataset, campaign 'all'",
    {"source": "open_bandit", "campaign": "all"},
    "n_rounds",
    (10_000, 50_000, 100_000, 500_000),
    (5000,),
    REAL,
    seeds=150,
    slow_seeds={10_000: 30, 100_000: 30},
)

MOVIELENS = Experiment(
    "MovieLens 100K",
    {"source": "movielens", "n_rounds": 10_000},
    "world",
    {"MovieLens": {}},
    ("MovieLens",),
    (*COMPARED, "MIPS known", "MIPS known, mse", "MIPS learned"),
    seeds=30,
    fewer_seeds={"OffCEM known": 20, "MIPS learned": 20},
)
