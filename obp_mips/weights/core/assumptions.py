"""Tests of what a table of p(e_k|a) assumes: given the action, dimensions are independent of each
other and of the context.

All have one stratum per action, so they hold however few rounds each action has. A dependence
that is alike for all actions is found by Cochran-Mantel-Haenszel tests. One that differs between
actions is estimated on half of the rounds, and tested on the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ...alerts import Alert
from ...log import Log
from ...numerics.categories import Columns
from ...numerics.interactions import Block, coarsened
from ...numerics.sampling import sample, uniforms
from ...numerics.whitening import whitened

LEVEL = 1e-3
MAX_CATEGORIES = 12
MAX_PAIRED_DIMS = 32
MAX_ROUNDS = 50_000
MIN_VARIANCE = 5  # Below this many rounds' worth, a count is too far from normal to test.


def alerts_for(
    log: Log, embedding: Columns, dims: Sequence[int], model: str, max_rounds: int = MAX_ROUNDS
) -> Iterator[Alert]:
    """Test both assumptions for `dims`, on about `max_rounds` rounds. Alerts name `model`."""
    rounds = _repeated_actions(log, min(max_rounds, MAX_ROUNDS))
    if not len(dims) or len(rounds) < 2:
        return
    strata = _Strata(log.action[rounds])
    codes = {dim: _coarse_codes(embedding, dim, rounds) for dim in dims}
    columns = {dim: strata.centre(_one_hot(code)) for dim, code in codes.items()}
    yield from _dependence_alerts(strata, columns, model)

    x = whitened(log.covariates(rounds))[:, 1:]
    if not x.shape[1]:
        return
    context = [strata.centre(x), strata.centre(np.abs(x))]
    half = uniforms(rounds, 0, "halves") < 0.5
    by_action = strata.per_action_p_values(np.hstack([x, np.abs(x)]), half, list(codes.values()))
    p_values = [
        min(p_value, *(strata.p_value(columns[dim], terms) for terms in context))
        for dim, p_value in zip(dims, by_action, strict=True)
    ]
    if min(p_values) < LEVEL / (3 * len(dims)):
        yield Alert(
            "contextual_embedding",
            f"Embedding dimension {dims[int(np.argmin(p_values))]} depends on the context or "
            f"the position given the action (p = {min(p_values):.0e}). {model} assumes that it "
            "does not, so the estimate may be biased. Use ClusterWeights if the two settle it, "
            "KnownWeights with a likelihood function, or ClassifierWeights.",
        )


def _dependence_alerts(
    strata: _Strata, columns: dict[int, _Centred], model: str
) -> Iterator[Alert]:
    # Every dimension is tested against its next few, which is all of them unless they are many.
    pairs = [(a, b) for a, b in itertools.combinations(columns, 2) if b - a < MAX_PAIRED_DIMS]
    p_values = [strata.p_value(columns[first], columns[second]) for first, second in pairs]
    if pairs and min(p_values) < LEVEL / len(pairs):
        first, second = pairs[np.argmin(p_values)]
        yield Alert(
            "dependent_dimensions",
            f"Embedding dimensions {first} and {second} depend on each other given the action "
            f"(p = {min(p_values):.0e}). {model} assumes that they do not, so the estimate may be "
            "biased. Merge them into one column, keep one of them, or use ClassifierWeights.",
        )


def _repeated_actions(log: Log, most: int) -> np.ndarray:
    """Choose about `most` independent rounds, by whole actions so that each keeps many rounds."""
    rounds = log.independent_rows()
    action = log.action[rounds]
    counts = np.bincount(action)
    order = np.flatnonzero(counts > 1)
    order = order[np.argsort(uniforms(order, 0, "actions"))]
    n_kept = max(MAX_CATEGORIES, np.searchsorted(counts[order].cumsum(), most) + 1)
    is_kept = np.zeros(len(counts), bool)
    is_kept[order[:n_kept]] = True
    rounds = rounds[is_kept[action]]
    return rounds[sample(rounds, most)] if len(rounds) > 1.25 * most else rounds


def _coarse_codes(embedding: Columns, dim: int, rounds: np.ndarray) -> np.ndarray:
    code, size = embedding.codes[rounds, dim], embedding.sizes[dim]
    if dim in embedding.numbers:
        code, _ = coarsened(code, size)
    return code % MAX_CATEGORIES


def _one_hot(code: np.ndarray) -> np.ndarray:
    return np.eye(code.max() + 1).take(code, axis=0)


class _Centred(NamedTuple):
    values: np.ndarray  # Some columns, less their means for each round's action.
    squares: np.ndarray  # Their sums of squares, by action.
    overlap: float  # Their correlation widens a sum of squares' null distribution by this factor.


class _Strata:
    """Rounds grouped by action, and tests of association within those groups."""

    def __init__(self, action: np.ndarray) -> None:
        _, code, counts = np.unique(action, return_inverse=True, return_counts=True)
        self._action = code.astype(np.int32)
        self._counts = counts[:, None]
        self._ones = np.ones(len(action))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return Block(values, self._action, len(self._counts)).sums(self._ones)

    def centre(self, values: np.ndarray) -> _Centred:
        values = np.ascontiguousarray(values)
        centred = values - (self._sums(values) / self._counts).take(self._action, axis=0)
        scatter = centred.T @ centred
        scale = np.sqrt(np.diag(scatter)) + 1e-9
        overlap = np.square(scatter / np.outer(scale, scale)).sum() / max(1, (scale > 1e-6).sum())
        return _Centred(centred, self._sums(np.square(centred)), max(1.0, overlap))

    def p_value(self, first: _Centred, second: _Centred) -> float:
        """Test for an association between two sets of columns that is alike for all actions."""
        variance = first.squares.T @ (second.squares / np.maximum(self._counts - 1, 1))
        usable = variance >= MIN_VARIANCE
        if not usable.any():
            return 1.0
        statistic = (np.square(first.values.T @ second.values)[usable] / variance[usable]).sum()
        overlap = min(first.overlap * second.overlap, usable.sum())
        return max(float(chdtrc(usable.sum() / overlap, statistic / overlap)), 1e-99)

    def per_action_p_values(
        self, x: np.ndarray, half: np.ndarray, codes: Sequence[np.ndarray]
    ) -> Iterator[float]:
        """Test each code for an association with `x`, per action, that recurs in both halves."""
        stratum = 2 * self._action + half
        within = Block(x, stratum.astype(np.int32), 2 * len(self._counts))
        sizes = np.maximum(np.bincount(stratum, minlength=within.size), 1)[:, None]
        x = x - (within.sums(self._ones) / sizes).take(stratum, axis=0)
        for code in codes:
            size = int(code.max()) + 1
            cell = (self._action * size + code).astype(np.int32)
            cells = Block(x, cell, len(self._counts) * size)
            scores = cells.predict(cells.sums(1.0 * half))[~half]
            squares = np.square(scores).sum()
            yield max(float(ndtr(-scores.sum() / np.sqrt(squares))), 1e-99) if squares > 0 else 1.0
