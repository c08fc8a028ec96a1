"""SLOPE++ (Tucker and Lee, 2021) over subsets of dimensions, as in Saito and Joachims (2022)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..numerics.categories import Dims

SLACK = math.sqrt(6) - 1
MAX_EXACT_CANDIDATES = 20_000
MAX_EXACT_OPERATIONS = 5e12  # About half an hour on two cores.
_PATH_COLUMNS = pd.Index(["dims", "n_dims", "value", "half_width", "accepted", "selected"])


@dataclass(frozen=True)
class Candidate:
    dims: Dims
    value: float
    half_width: float


@dataclass(frozen=True)
class Selection:
    """The chosen dimensions, and every candidate in the order of the search."""

    dims: Dims
    candidates: Sequence[Candidate]
    accepted: Sequence[bool]


Evaluate = Callable[[Sequence[Dims]], Sequence[Candidate]]


def slope(evaluate: Evaluate, dims: Dims, min_dims: int, greedy: bool) -> Selection:
    """Drop dimensions for as long as the estimate agrees with every wider one before it.

    Within a size, candidates are visited from the widest to the narrowest. One agrees with an
    accepted j if |V - V_j| <= CNF + (sqrt(6) - 1) CNF_j. The last one accepted is chosen.
    """
    path: list[Candidate] = []
    n_accepted = 0
    low, high = -math.inf, math.inf  # The intersection of the accepted intervals, widened.
    for size in range(len(dims), min_dims - 1, -1):
        parent = path[-1].dims if greedy and path else dims
        level = evaluate(list(itertools.combinations(parent, size)))
        # Rounding keeps the order of tied candidates from depending on the order of a sum.
        path += sorted(level, key=lambda candidate: -float(f"{candidate.half_width:.10g}"))
        for candidate in path[n_accepted:]:
            value, width = candidate.value, candidate.half_width
            if value + width < low or value - width > high:
                break
            low = max(low, value - SLACK * width)
            high = min(high, value + SLACK * width)
            n_accepted += 1
        if n_accepted < len(path):
            break
    return Selection(path[n_accepted - 1].dims, path, [i < n_accepted for i in range(len(path))])


def check_exact_is_feasible(n_dims: int, min_dims: int, operations_each: float) -> None:
    count = sum(math.comb(n_dims, size) for size in range(min_dims, n_dims + 1))
    limit = min(MAX_EXACT_CANDIDATES, max(15, int(MAX_EXACT_OPERATIONS / operations_each)))
    if count > limit:
        raise ValueError(
            f"`embedding_selection_method='exact'` would try {count:,} subsets of {n_dims} "
            f"dimensions, and the limit for a log of this size is {limit:,}. Use 'greedy', or "
            "raise `min_emb_dim`"
        )


def path_frame(selection: Selection | None) -> pd.DataFrame:
    """Return a table with a row for each candidate. It is empty if there was no selection."""
    if selection is None:
        return pd.DataFrame(np.empty((0, len(_PATH_COLUMNS))), columns=_PATH_COLUMNS)
    rows = [
        (c.dims, len(c.dims), c.value, c.half_width, accepted, c.dims == selection.dims)
        for c, accepted in zip(selection.candidates, selection.accepted, strict=True)
    ]
    return pd.DataFrame(rows, columns=_PATH_COLUMNS)
