"""Handing data to the caller's scikit-learn models, without changing them."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier

from ..validation import check_memory
from .categories import Columns, Dims

#: Hold this around a `fit` or a `predict` that may run beside another. scikit-learn saves, empties
#: and restores the process's warning filters in those. In two threads, one then sees none and warns
#: of `delayed`, or the caller's own filters are lost.
ONE_THREAD_AT_A_TIME = threading.RLock()


def check_classifier(estimator: Any, name: str) -> None:
    if not (isinstance(estimator, BaseEstimator) and is_classifier(estimator)):
        raise ValueError(f"`{name}` must be a scikit-learn classifier, but it is {estimator!r}")
    if not hasattr(estimator, "predict_proba"):
        raise ValueError(
            f"`{name}` must have `predict_proba`, but {estimator!r} does not. "
            "Wrap it in sklearn.calibration.CalibratedClassifierCV"
        )


def fresh_copy(estimator: Any, random_state: int) -> Any:
    """An unfitted copy, seeded wherever the caller left the seed open."""
    copy = clone(estimator)
    params = copy.get_params()
    seeds = [name for name in params if name.endswith("random_state") and params[name] is None]
    return copy.set_params(**dict.fromkeys(seeds, random_state))


def features(
    context: np.ndarray | None, embedding: Columns, dims: Dims, drop_first: bool = True
) -> np.ndarray:
    """Return the context's columns and then each dimension's, one-hot unless it is continuous."""
    width = sum(1 if dim in embedding.numbers else embedding.sizes[dim] for dim in dims)
    check_memory(
        2 * 8 * len(embedding) * width,
        f"One-hot encoding {width:,} categories in {len(embedding):,} rounds",
        "Group rare categories, or use the default model",
    )
    parts = [] if context is None else [context]
    for dim in dims:
        if dim in embedding.numbers:
            parts.append(embedding.numbers[dim][:, None])
        else:
            size = embedding.sizes[dim]
            first = 1 if drop_first and size > 1 else 0
            parts.append(embedding.codes[:, [dim]] == np.arange(first, size))
    return np.hstack(parts).astype(np.float64, copy=False)
