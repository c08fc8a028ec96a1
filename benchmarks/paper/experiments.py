"""The paper's experiments, as data."""

from __future__ import annotations

from functools import partial

from ..runner.estimators import FOREST
from ..runner.experiment import Experiment
from .cases import SOURCES

APPENDIX_PAIRS = [(beta, epsilon) for beta in (-1.0, 0.0, 1.0) for epsilon in (0.05, 0.8)]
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
REAL = (
    *("IPS", "Logged mean", *FOREST),
    *("MIPS naive Bayes", "MIPS naive Bayes, exact", "MIPS known", "MIPS known, exact"),
    "MDR known",
)

_experiment = partial(Experiment, SOURCES)

EXPERIMENTS = {
    "actions": _experiment(
        "Number of actions",
        PAPER,
        "n_actions",
        (10, 50, 100, 500, 1000, 2000, 5000),
        (10, 100),
        (*SYNTHETIC, *ROBUST),
        forest_seeds={10: 50, 100: 20, 1000: 10},
        logistic_seeds={10: 50, 100: 20, 1000: 20, 5000: 20},
        fewer_seeds=dict.fromkeys(ROBUST, 30),
    ),
    "rounds": _experiment(
        "Number of rounds",
        PAPER,
        "n_rounds",
        SIZES,
        (200, 800),
        (*SYNTHETIC, *ROBUST),
        forest_seeds={800: 20, 3200: 10},
        logistic_seeds={800: 50, 25_600: 20},
        fewer_seeds=dict.fromkeys(ROBUST, 30),
    ),
    "deficient": _experiment(
        "Deficient actions of 1,000",
        PAPER,
        "n_deficient_actions",
        (0, 100, 300, 500, 700, 900),
        (0, 15),
        SYNTHETIC,
    ),
    "unobserved": _experiment(
        "Unobserved dimensions of 20",
        TWENTY_BINARY,
        "n_unobserved_cat_dim",
        range(0, 20, 2),
        (0, 10, 18),
        SYNTHETIC,
        logistic_seeds=dict.fromkeys((0, 4, 8, 18), 20),
    ),
    "selection": _experiment(
        "Number of rounds, with 20 binary dimensions",
        TWENTY_BINARY,
        "n_rounds",
        SIZES,
        (200, 800),
        ("MIPS known", "MIPS known, greedy", "MIPS known, mse"),
        fewer_seeds={"MIPS known, greedy": 50, "MIPS known, mse": 30},
    ),
    "beta": _experiment(
        "Logging policy (beta)",
        PAPER,
        "beta",
        (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0),
        (-1.0, 1.0),
        SYNTHETIC,
    ),
    "epsilon": _experiment(
        "Target policy (epsilon)",
        PAPER,
        "epsilon",
        (0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
        (0.0, 1.0),
        SYNTHETIC,
    ),
    "noise": _experiment(
        "Reward noise (standard deviation)",
        PAPER,
        "reward_std",
        (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0),
        (0.5, 4.0),
        SYNTHETIC,
        logistic_seeds={0.5: 20, 4.0: 20},
    ),
    "generator": _experiment(
        "Generator",
        PAPER,
        "source",
        {
            "this package's": {"source": "paper"},
            "this package's, not standardized": {"source": "paper", "standardize": False},
            "OBP's": {"source": "obp"},
        },
        ("OBP's",),
        ("IPS", "MIPS fitted", "MIPS known", "The log's own true value"),
    ),
    "open-bandit": _experiment(
        "Open Bandit Dataset, shipped sample",
        {"source": "open_bandit", "n_rounds": 10_000},
        "campaign",
        ("all", "men", "women"),
        ("men",),
        REAL,
        seeds=150,
        forest_seeds={"all": 20, "men": 10, "women": 10},
        fewer_seeds={"MDR known": 30},
    ),
}

# In place of "open-bandit", when the full data is given.
FULL_OPEN_BANDIT = _experiment(
    "Open Bandit Dataset, campaign 'all'",
    {"source": "open_bandit", "campaign": "all"},
    "n_rounds",
    (10_000, 50_000, 100_000, 500_000),
    (5000,),
    REAL,
    seeds=150,
    forest_seeds={10_000: 30, 100_000: 30},
)
