"""From decoded tables to what the engine takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..engine.batch import ITEMS
from ..engine.protocol import Estimator, Fitted
from ..estimators import ESTIMATORS
from ..log import Log
from ..numerics.categories import encode
from ..options import listed
from ..prepare.inputs import Inputs
from ..prepare.items.catalogue import Items
from ..rewards.crossfit import N_FOLDS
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


def catalog_of(items: Items) -> tuple[Catalog, tuple[str, ...]]:
    """The catalogue, and the name of each of its dimensions."""
    columns: dict[str, np.ndarray] = {}
    vectors = {}
    for name in items.features:
        if (values := items.values.get(name)) is not None:
            numbers = normal_scores(values) if values.ndim == 1 else components(values)
            vectors[len(columns)] = numbers
        codes = items.columns.get(name)
        is_vector = values is not None and values.ndim > 1
        if codes is not None and not (is_vector and codes.max() >= N_BRANCHES**2):
            columns[name] = codes
        else:  # Vectors, or tags in too many combinations to weight by.
            columns |= dict(zip((name, name + FINE), nested_clusters(numbers), strict=False))
            columns |= {} if codes is None else {name + EXACT: codes}
    features = encode(pd.DataFrame(columns, copy=False), "items")
    return Catalog(replace(features, vectors=vectors)), tuple(columns)


def with_factors_as_context(inputs: Inputs, notes: list[str]) -> Inputs:
    """Use the users' vectors of any `Factors` as the context, and add a note that says so."""
    factored = [(p, t.users) for p in inputs.policies if (t := p.policy.towers) and p.keys.names]
    if not factored:
        return inputs
    most = max(1, MAX_FACTOR_CONTEXT // len(factored))
    notes.append(
        f"With no `context` given, it is the users' factors: up to {most} principal components of "
        "each policy's."
    )
    return replace(inputs, factors=[(p, components(users)[:, :most]) for p, users in factored])


def weight_model(catalog: Catalog, inputs: Inputs) -> WeightModel:
    model = CatalogWeights(catalog)
    return DensityRatioWeights(embedding_model=model) if inputs.control is None else model


def weights_items(name: str) -> bool:
    """Whether this estimator weights by the items themselves, and so needs their probabilities."""
    return getattr(ESTIMATORS[name], "dims", None) == ITEMS


def estimators_for(asked: Sequence[str] | None, has_probabilities: bool) -> list[str]:
    """Return the names of the estimators to run, of which the first gives the verdict."""
    possible = [name for name in ESTIMATORS if has_probabilities or not weights_items(name)]
    names = possible if asked is None else list(dict.fromkeys(listed(asked)))
    if isinstance(asked, set | frozenset):  # The first decides, and a set's order is chance.
        names.sort(key=[*possible, *names].index)
    if not names or not set(names) <= set(possible):
        why = "" if has_probabilities else " (the others need `logging` or `propensity`)"
        raise ValueError(f"`estimators` must be some of {possible}{why}, but it is {names}")
    # "mips_mse" selects against "mdr", so that row costs nothing more.
    if "mips_mse" in names and "mdr" not in names and names[0] != "adaptive":
        names.append("mdr")
    return names


def estimators_on(
    names: Sequence[str], seed: int, sample: Log | None, *, is_segment: bool
) -> dict[str, Estimator]:
    """Return the estimators to run on this sample, by name.

    A sample that is too small to fit a model gets only those that need none. So does a segment, but
    for the first estimator.
    """
    plain = [name for name in names if isinstance(ESTIMATORS[name], Fitted)]
    if sample is not None and len(plain) < len(names) and not _can_fit(sample, seed):
        names = [names[0] if names[0] in plain else "snmips", *plain]
    elif is_segment:
        names = [names[0], *plain]
    return {name: ESTIMATORS[name] for name in names}


def _can_fit(sample: Log, seed: int) -> bool:
    has_every_fold = len(np.unique(sample.folds(N_FOLDS, seed))) == N_FOLDS
    return len(sample) >= MIN_FITTING_ROUNDS and has_every_fold
