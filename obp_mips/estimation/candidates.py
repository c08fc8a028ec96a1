"""One estimator on many subsets of the embedding's dimensions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..columns import Dims
from ..inference.interval import Point, t_quantile
from ..inference.tally import Tally, Terms
from ..parallel import Progress, slices
from ..selection.slope import Candidate, Selection
from ..weights.base import Weighting
from .recipe import Recipe

# Weights for this many (subset, round) pairs are computed in one pass over the policies.
BATCH_ELEMENTS = 2**24
MAX_PREFETCHED_DIMS = 6


class Candidates:
    """Computes each subset's tally once, and keeps as many of the weights as fit in a batch."""

    def __init__(
        self,
        weighting: Weighting,
        make_terms: Callable[[np.ndarray], Terms],
        recipe: Recipe,
    ) -> None:
        self._weighting, self._make_terms = weighting, make_terms
        self._recipe = recipe
        self._n_rounds = len(weighting.problem.log)
        self.quantile = t_quantile(recipe.delta, self._n_rounds)
        self._batch_size = max(1, BATCH_ELEMENTS // self._n_rounds)
        self._tallies: dict[Dims, Tally] = {}
        self._weights: dict[Dims, np.ndarray] = {}

    def __call__(self, subsets: Sequence[Dims]) -> list[Candidate]:
        self._compute(subsets)
        points = [self.point(dims) for dims in subsets]
        return [
            Candidate(dims, point.value, self.quantile * point.std_error)
            for dims, point in zip(subsets, points, strict=True)
        ]

    def prefetch(self, min_dims: int) -> None:
        """If a pass over the policies is costly, cover all subsets of a few dimensions in one."""
        problem, dims = self._weighting.problem, self._weighting.dims
        costly = any(p and p.is_computed for p in (problem.target, problem.known_logging))
        if costly and len(dims) <= MAX_PREFETCHED_DIMS:
            sizes = range(min_dims, len(dims) + 1)
            self._compute([s for size in sizes for s in itertools.combinations(dims, size)])

    def tally(self, dims: Dims) -> Tally:
        self._compute([dims])
        return self._tallies[dims]

    def point(self, dims: Dims) -> Point:
        return Point.of(self.tally(dims), self._recipe.self_normalized, self._recipe.shrinks)

    def terms(self, dims: Dims) -> Terms:
        kept = self._weights.get(dims)
        return self._make_terms(self._weighting.weights([dims])[0] if kept is None else kept.copy())

    def _compute(self, subsets: Sequence[Dims]) -> None:
        new = [dims for dims in subsets if dims not in self._tallies]
        with Progress(len(new), "subsets") as progress:
            for batch in slices(len(new), self._batch_size):
                if len(self._weights) + len(new[batch]) > self._batch_size:
                    self._weights.clear()
                self._weights.update(
                    zip(new[batch], self._weighting.weights(new[batch]), strict=True)
                )
                for dims in new[batch]:
                    self._tallies[dims] = self._make_terms(self._weights[dims]).tally()
                progress.advance(len(new[batch]))


_PATH_COLUMNS = pd.Index(["dims", "n_dims", "value", "half_width", "accepted", "selected"])


def path_frame(selection: Selection | None) -> pd.DataFrame:
    if selection is None:
        return pd.DataFrame(np.empty((0, len(_PATH_COLUMNS))), columns=_PATH_COLUMNS)
    rows = [
        (c.dims, len(c.dims), c.value, c.half_width, accepted, c.dims == selection.dims)
        for c, accepted in zip(selection.candidates, selection.accepted, strict=True)
    ]
    return pd.DataFrame(rows, columns=_PATH_COLUMNS)
