"""Experiments on intervals, and on worlds that are harder than the paper's."""

from __future__ import annotations

from functools import partial

from ..paper.experiments import PAPER, ROBUST, TWENTY_BINARY
from ..runner.experiment import Experiment
from .cases import SOURCES

TABULAR_FAMILIES = ("nonlinear", "non-additive", "direct effect", "clicks")
HARDER = {"source": "harder", "n_actions": 1000, "n_rounds": 10_000}
FRESH_WORLDS = range(1001, 1011)  # Nothing was developed on these.
COMPARED = ("SNIPS", "SNMIPS known", "SNMIPS fitted", *ROBUST, "OffCEM known")

_experiment = partial(Experiment, SOURCES)

EXPERIMENTS = {
    "default": _experiment(
        "The paper's world",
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
    **{
        name: _experiment(
            f"World number{label}",
            PAPER | changes,
            "world",
            FRESH_WORLDS,
            FRESH_WORLDS[:1],
            ("MIPS known", "MDR fitted"),
            seeds=40,
        )
        for name, label, changes in [
            ("worlds", "", {}),
            ("worlds-unscaled", ", not standardized", {"standardize": False}),
        ]
    },
    "twenty": _experiment(
        "20 binary dimensions",
        {**TWENTY_BINARY, "n_rounds": 3200},
        "world",
        {"20 dimensions": {}},
        ("20 dimensions",),
        ("MIPS known", "MIPS fitted", "MIPS known, greedy", "MIPS known, mse", "MDR known"),
        seeds=200,
    ),
    "harder": _experiment(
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
    "entangled": _experiment(
        "Worlds that break FittedWeights",
        HARDER,
        "family",
        ("dependent", "contextual"),
        ("dependent", "contextual"),
        (*COMPARED[:-1], "MIPS fitted", "MIPS fitted, mse"),
        seeds=30,
    ),
    "catalogue": _experiment(
        "Items in the catalogue",
        {"source": "catalog", "n_rounds": 20_000},
        "n_actions",
        (1000, 10_000, 100_000, 1_000_000),
        (100, 10_000),
        ("IPS compact", "MIPS catalogue", "MDR catalogue"),
        seeds=30,
    ),
    "faint": _experiment(
        "One unobserved dimension of 3",
        {**PAPER, "n_unobserved_cat_dim": 1},
        "beta",
        {"beta -1": {}, "uniform logging": {"beta": 0.0}},
        ("beta -1",),
        ("SNIPS", "MIPS known", "MDR known"),
        seeds=50,
    ),
    "low-rank": _experiment(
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

MOVIELENS = _experiment(
    "MovieLens 100K",
    {"source": "movielens_halves", "n_rounds": 10_000},
    "world",
    {"MovieLens": {}},
    ("MovieLens",),
    (*COMPARED, "MIPS known", "MIPS known, mse", "MIPS learned", "Adaptive known"),
    seeds=30,
    fewer_seeds={"OffCEM known": 20, "MIPS learned": 20},
)
