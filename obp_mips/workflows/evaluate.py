"""`evaluate`: from a team's own tables to a decision."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_integer, check_number
from ..decision import decide, lifts
from ..decision.results import PolicyReport
from ..estimation.engine import Engine
from ..estimation.estimators import RECIPES
from ..log import Log
from ..log.covariates import POSITION
from ..numerics.categories import encode
from ..report.report import Report
from ..rewards.crossfit import N_FOLDS
from ..tables.items import Items
from ..tables.layout import Layout
from ..tables.opening import listed, open_tables
from ..tables.passes import Passes, connected
from ..weights.catalog import Catalog, CatalogWeights
from ..weights.core.item_features import (
    EXACT,
    FINE,
    N_BRANCHES,
    components,
    nested_clusters,
    normal_scores,
)
from ..weights.core.model import WeightModel
from ..weights.density_ratio import DensityRatioWeights

MIN_FITTING_ROUNDS = 50
MAX_FACTOR_CONTEXT = 32


def evaluate(
    logs: Any,
    items: Any,
    target: Any,
    logging: Any = None,
    *,
    users: Any = None,
    action: str = "item_id",
    reward: str = "click",
    propensity: str | None = None,
    position: str | None = None,
    context: Sequence[str] = (),
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    cluster: str | None = None,
    estimators: Sequence[str] | None = None,
    alpha: float = 0.05,
    encoding: str | None = None,
    decimal: str | None = None,
    scheduler: Any = None,
    random_state: int = 12345,
) -> Report:
    """Estimate whether candidate policies would beat the one that made a log.

    A table is a pandas, Polars or Dask DataFrame, or the path of a CSV, TSV (either may be
    gzipped) or Parquet file, or a folder or glob of them.

    Parameters
    ----------
    logs
        One row per impression. It is read in parts, so it may be larger than memory.
    items
        One row per item: the `action` column, and features: numbers, words, vectors or tags.
    target
        A policy, or a list of them, or a dict of them by name. A policy is `Ranked`, `Factors`,
        "uniform", or a table with the `action` column, any key columns that it shares with the log,
        and `probability`. A table with `rank` or `score` in its place means `Ranked(table)`.
    logging
        The policy that made the log, or None if it is not known.
    users
        One row per value of the key columns that it shares with the log. The rest is context.
    action, reward, propensity, position, context
        Columns of the log. The position and the context inform the reward model. The
        context is what was known before the item was chosen, and a cell of it may hold a vector.
        With no `context` and no `users`, it is the users' vectors of any `Factors`.
    features, categorical
        The item columns to use, by default all; and numeric ones that must not be binned.
    cluster
        A column of the log, such as a user id, within which rounds may depend on each other.
    estimators
        Some of "adaptive", "mdr", "mips", "snmips", "mips_mse", "ips" and "snips"; by default
        all that the data allows. The first gives the verdict.
    alpha
        Intervals are at level `1 - alpha`.
    encoding, decimal
        For text files that leave their code page or decimal mark ("." or ",") unclear.
    scheduler
        A Dask client, or its scheduler's address, to read and score the log on.
    """
    check_number(alpha, "alpha", 0, 1)
    check_integer(random_state, "random_state", 0)
    parts, layout, notes = open_tables(
        *(logs, items, target, logging, users),
        action=action,
        reward=reward,
        propensity=propensity,
        position=position,
        context=context,
        features=features,
        categorical=categorical,
        cluster=cluster,
        encoding=encoding,
        decimal=decimal,
    )
    catalog, dims = _catalog(layout.items)
    if not context and users is None:
        layout = _with_factors_as_context(layout, notes)
    has_propensities = layout.propensity is not None
    names = _estimators(estimators, has_propensities or layout.logging is not None)
    with connected(scheduler) as client:
        passes, model = Passes(parts, layout, client), _weight_model(catalog, layout)
        engine = Engine(
            passes, layout.targets, layout.logging, model, has_propensities, random_state
        )
        if any(RECIPES[name].fits_rewards for name in names) and not _can_fit(
            engine.survey.sample, random_state
        ):
            notes.append("The log has too few rounds or clusters to fit a reward model on.")
            names = ["snmips", *(name for name in names if not RECIPES[name].fits_rewards)]
        outcomes = engine.run({name: RECIPES[name] for name in names}, alpha)

    policies = {}
    for name, outcome in outcomes.items():
        weights = engine.sample.weights(outcome.headline.key)
        policies[name] = decide.judge(outcome, dims, weights, alpha, len(outcomes))
    notes += [*sorted(passes.notes), *_context_notes(layout, engine.survey.sample)]
    return Report(
        policies=policies,
        comparisons=tuple(decide.compare(outcomes, policies, engine.joint, alpha)),
        logged=lifts.logged(outcome.headline.tally, alpha),
        n_rounds=engine.survey.n_rounds,
        n_items=len(layout.items),
        alpha=alpha,
        assumptions=tuple(_assumptions(layout, policies)),
        notes=tuple(dict.fromkeys(notes)),
    )


def _estimators(asked: Sequence[str] | None, has_probabilities: bool) -> list[str]:
    possible = [name for name in RECIPES if has_probabilities or name not in ("ips", "snips")]
    names = possible if asked is None else list(dict.fromkeys(listed(asked)))
    if not names or not set(names) <= set(possible):
        why = "" if has_probabilities else " (IPS needs `logging` or `propensity`)"
        raise ValueError(f"`estimators` must be some of {possible}{why}, but it is {names}")
    if (
        "mips_mse" in names
        and names[0] != "adaptive"
        and (names[0] == "mips_mse" or "mdr" not in names)
    ):
        return ["mdr", *(name for name in names if name != "mdr")]  # It selects against this.
    return names


def _catalog(items: Items) -> tuple[Catalog, tuple[str, ...]]:
    """The catalogue, and the name of each of its dimensions."""
    columns: dict[str, np.ndarray] = {}
    vectors = {}
    for name in items.features:
        if (values := items.values.get(name)) is not None:
            found = normal_scores(values) if values.ndim == 1 else components(values)
            vectors[len(columns)] = found
        own = items.columns.get(name)
        if own is not None and (values is None or values.ndim == 1 or own.max() < N_BRANCHES**2):
            columns[name] = own
        else:  # Vectors, or tags in too many combinations to weight by.
            columns |= dict(zip((name, name + FINE), nested_clusters(found), strict=False))
            columns |= {} if own is None else {name + EXACT: own}
    return Catalog(encode(pd.DataFrame(columns, copy=False), "items"), vectors), tuple(columns)


def _with_factors_as_context(layout: Layout, notes: list[str]) -> Layout:
    factored = [(p, p.towers.users) for p in layout.policies if p.towers and p.keys.names]
    if not factored:
        return layout
    most = max(1, MAX_FACTOR_CONTEXT // len(factored))
    notes.append(
        f"With no `context` given, it is the users' factors: up to {most} principal components of "
        "each policy's."
    )
    return replace(layout, factors=[(p, components(users)[:, :most]) for p, users in factored])


def _weight_model(catalog: Catalog, layout: Layout) -> WeightModel:
    model = CatalogWeights(catalog)
    return DensityRatioWeights(embedding_model=model) if layout.logging is None else model


def _can_fit(sample: Log, seed: int) -> bool:
    has_every_fold = len(np.unique(sample.folds(N_FOLDS, seed))) == N_FOLDS
    return len(sample) >= MIN_FITTING_ROUNDS and has_every_fold


def _context_notes(layout: Layout, sample: Log) -> Iterator[str]:
    risk = "That can make the estimates noisier, but does not bias them."
    if layout.logging is None and layout.propensity is None:
        risk = "If the logging policy told those apart, the estimates are biased."
    for name in dict.fromkeys(layout.context_names[j] for j in sample.fitted_coding.of_the_item):
        yield f"Column {name!r} follows from the item shown, so it was left out of the context."
    for cut in sample.fitted_coding.pooled:
        name = layout.position or "" if cut.column == POSITION else layout.context_names[cut.column]
        yield (
            f"Column {name!r} has {cut.n_values:,} values or more. The commonest {cut.n_kept} were "
            f"told apart, and the rest, {cut.share:.0%} of rounds, count as one. {risk} To avoid "
            "this, group its values, or pass it as numbers."
        )


def _assumptions(layout: Layout, policies: Mapping[str, PolicyReport]) -> Iterator[str]:
    if layout.logging is not None:
        keys = " and ".join(layout.logging.keys.names)
        if layout.logging.name == "uniform":
            policy = f"showed each of the {len(layout.items):,} items equally often"
        else:
            policy = f"followed {layout.logging.name}" + (f", by {keys}" if keys else "")
        against = "logged items and propensities" if layout.propensity else "logged items"
        yield f"The logging policy {policy}. This was checked against the {against}."
    elif layout.propensity is not None:
        yield (
            f"Column {layout.propensity!r} is the probability with which each item was shown, and "
            "any item in the log could have been shown in any round."
        )
    else:
        names = ", ".join(filter(None, [layout.position, *dict.fromkeys(layout.context_names)]))
        seen = f"nothing but {names}" if names else "nothing about the round"
        yield (
            f"The logging policy depended on {seen}. Give `logging` or `propensity` to drop this "
            "assumption."
        )
    if all(policy.estimator != "adaptive" for policy in policies.values()):
        yield "An item affects the reward only through its features. IPS does not assume this."
    elif any(policy.rests_on == "model" for policy in policies.values()):
        yield (
            "Where an answer rests on the model: items that the log seldom shows earn about what "
            "their features, ranks and scores suggest."
        )
    unit = f"Rounds with different {layout.cluster!r}" if layout.cluster else "Rounds"
    remedy = "" if layout.cluster else " If users repeat, name their column as `cluster`."
    yield f"{unit} are independent.{remedy}"
