"""Tests of what a table of p(e_k|a) assumes: given the action, dimensions are independent of each
other and of the context.

All have one stratum per action, so they hold however few rounds each action has. A dependence
that is alike for all actions is found by Cochran-Mantel-Haenszel tests. One that differs between
actions is estimated on half of the rounds, and tested on the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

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
    log: Log, embedding: Columns, dims: Sequence[int], model: str, most: int = MAX_ROUNDS
) -> Iterator[Alert]:
    rounds = _repeated_actions(log, min(most, MAX_ROUNDS))
    if not len(dims) or len(rounds) < 2:
        return
    strata = _Strata(log.action[rounds])
    codes = {dim: _coarse_codes(embedding, dim, rounds) for dim in dims}
    columns = {
        dim: strata.centre(np.eye(code.max() + 1).take(code, 0)) for dim, code in codes.items()
    }

    # Every dimension is tested against its next few, which is all of them unless they are many.
    pairs = [(a, b) for a, b in itertools.combinations(dims, 2) if b - a < MAX_PAIRED_DIMS]
    p_values = [strata.p_value(columns[first], columns[second]) for first, second in pairs]
    if pairs and min(p_values) < LEVEL / len(pairs):
        first, second = pairs[np.argmin(p_values)]
        yield Alert(
            "dependent_dimensions",
            f"Embedding dimensions {first} and {second} depend on each other given the action "
            f"(p = {min(p_values):.0e}). {model} assumes that they do not, so the estimate may be "
            "biased. Merge them into one column, keep one of them, or use ClassifierWeights.",
        )

    x = whitened(log.covariates(rounds))[:, 1:]
    if x.shape[1]:
        context = [strata.centre(x), strata.centre(np.abs(x))]
        half = uniforms(rounds, 0, "halves") < 0.5
        by_action = strata.own_p_values(np.hstack([x, np.abs(x)]), half, list(codes.values()))
        p_values = [
            min(p_value, *(strata.p_value(columns[dim], part) for part in context))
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


def _repeated_actions(log: Log, most: int) -> np.ndarray:
    """Independent rounds of a random set of actions, so that each action keeps many rounds."""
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
    return (coarsened(code, size)[0] if dim in embedding.numbers else code) % MAX_CATEGORIES


class _Strata:
    def __init__(self, action: np.ndarray) -> None:
        _, code, counts = np.unique(action, return_inverse=True, return_counts=True)
        self._action, self._counts = code.astype(np.int32), counts[:, None]
        self._ones = np.ones(len(action))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return Block(values, self._action, len(self._counts)).sums(self._ones)

    def centre(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Values less their action's mean, their squares by action, and their effective rank."""
        values = np.ascontiguousarray(values)
        centred = values - (self._sums(values) / self._counts).take(self._action, axis=0)
        scatter = centred.T @ centred
        scale = np.sqrt(np.diag(scatter)) + 1e-9
        # Correlated columns widen the null distribution of a sum of squares by this factor.
        overlap = np.square(scatter / np.outer(scale, scale)).sum() / max(1, (scale > 1e-6).sum())
        return centred, self._sums(np.square(centred)), max(1.0, overlap)

    def p_value(self, first: tuple, second: tuple) -> float:
        variance = first[1].T @ (second[1] / np.maximum(self._counts - 1, 1))
        usable = variance >= MIN_VARIANCE
        if not usable.any():
            return 1.0
        statistic = (np.square(first[0].T @ second[0])[usable] / variance[usable]).sum()
        overlap = min(first[2] * second[2], usable.sum())
        return max(float(chdtrc(usable.sum() / overlap, statistic / overlap)), 1e-99)

    def own_p_values(
        self, x: np.ndarray, half: np.ndarray, codes: Sequence[np.ndarray]
    ) -> Iterator[float]:
        """For each code, whether each action's own association with `x` is alike in both halves."""
        stratum = 2 * self._action + half
        within = Block(x, stratum.astype(np.int32), 2 * len(self._counts))
        sizes = np.maximum(np.bincount(stratum, minlength=within.size), 1)[:, None]
        x = x - (within.sums(self._ones) / sizes).take(stratum, axis=0)
        for code in codes:
            size = int(code.max()) + 1
            cells = Block(
                x, (self._action * size + code).astype(np.int32), len(self._counts) * size
            )
            scores = cells.predict(cells.sums(1.0 * half))[~half]
            squares = np.square(scores).sum()
            yield max(float(ndtr(-scores.sum() / np.sqrt(squares))), 1e-99) if squares > 0 else 1.0
