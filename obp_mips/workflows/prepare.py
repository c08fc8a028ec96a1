"""From decoded tables to what the engine takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..log import Log
from ..numerics.categories import encode
from ..rewards.crossfit import N_FOLDS
from ..tables.items import Items
from ..tables.layout import Layout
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
            found = normal_scores(values) if values.ndim == 1 else components(values)
            vectors[len(columns)] = found
        own = items.columns.get(name)
        if own is not None and (values is None or values.ndim == 1 or own.max() < N_BRANCHES**2):
            columns[name] = own
        else:  # Vectors, or tags in too many combinations to weight by.
            columns |= dict(zip((name, name + FINE), nested_clusters(found), strict=False))
            columns |= {} if own is None else {name + EXACT: own}
    return Catalog(encode(pd.DataFrame(columns, copy=False), "items"), vectors), tuple(columns)


def with_factors_as_context(layout: Layout, notes: list[str]) -> Layout:
    factored = [(p, p.towers.users) for p in layout.policies if p.towers and p.keys.names]
    if not factored:
        return layout
    most = max(1, MAX_FACTOR_CONTEXT // len(factored))
    notes.append(
        f"With no `context` given, it is the users' factors: up to {most} principal components of "
        "each policy's."
    )
    return replace(layout, factors=[(p, components(users)[:, :most]) for p, users in factored])


def weight_model(catalog: Catalog, layout: Layout) -> WeightModel:
    model = CatalogWeights(catalog)
    return DensityRatioWeights(embedding_model=model) if layout.logging is None else model


def can_fit(sample: Log, seed: int) -> bool:
    has_every_fold = len(np.unique(sample.folds(N_FOLDS, seed))) == N_FOLDS
    return len(sample) >= MIN_FITTING_ROUNDS and has_every_fold
