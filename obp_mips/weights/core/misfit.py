"""Tests of whether the logged embeddings could have come from the p(e|a) that was given."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...alerts import Alert
from ...log import Log
from ...numerics.categories import Columns

MAX_Z = 5.0
# Added to each variance, as a sum that rests on a few rare outcomes is far from normal.
VARIANCE_FLOOR = 2.0
_ADVICE = (
    "The weights rest on it, so the estimate is biased. Check that `p_e_a` describes this "
    "embedding, with its actions and categories in the same order, or use FittedWeights."
)


def calibration(
    probs: np.ndarray, outcome: np.ndarray, case: np.ndarray | None = None
) -> np.ndarray:
    """Return the sum of the outcomes' probabilities less its expectation, and its variance.

    Outcome i should follow column `case[i]` of `probs`, which by default is column i.
    """
    case = np.arange(len(outcome)) if case is None else case
    counts = np.bincount(case, minlength=probs.shape[1])
    squares = np.einsum("oc,oc->c", probs, probs)
    cubes = np.einsum("oc,oc,oc->c", probs, probs, probs)
    gap = probs[outcome, case].sum() - np.einsum("c,c", counts, squares)
    return np.array([gap, np.einsum("c,c", counts, cubes - squares**2)])


def table_alerts(log: Log, embedding: Columns, tables: Sequence[np.ndarray]) -> Iterator[Alert]:
    """Warn of the first dimension k that does not fit `tables[k]`, its p(e_k|a) by category."""
    rounds = slice(None) if log.cluster is None else log.independent_rows()
    action = log.action[rounds]
    counts = np.bincount(action, minlength=log.n_actions).astype(np.float64)
    for dim, table in enumerate(tables):
        code = embedding.codes[rounds, dim]
        gap, variance = calibration(table, code, action)
        expected = np.einsum("ca,a->c", table, counts)
        gaps = np.append(np.bincount(code, minlength=len(table)) - expected, gap)
        variances = np.append(expected - np.einsum("ca,ca,a->c", table, table, counts), variance)
        z = np.max(np.abs(gaps) / np.sqrt(variances + VARIANCE_FLOOR))
        if z > MAX_Z:
            yield Alert(
                "embedding_misfit",
                f"Embedding dimension {dim} does not fit `p_e_a` (z = {z:.1f}). {_ADVICE}",
            )
            return


def likelihood_alerts(gap: float, variance: float) -> Iterator[Alert]:
    """Warn if this `calibration` of the logged actions under pi_0(a|x, e) is too far from 0."""
    z = abs(gap) / np.sqrt(variance + VARIANCE_FLOOR)
    if z > MAX_Z:
        yield Alert(
            "embedding_misfit", f"The embedding does not fit `p_e_a` (z = {z:.1f}). {_ADVICE}"
        )
