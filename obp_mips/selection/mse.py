"""Reward-aware selection: drop the dimensions that matter least to the reward, as far as pays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..numerics.categories import Dims
from .slope import Candidate, Selection


def ranked_path(gains: np.ndarray, min_dims: int) -> list[Dims]:
    """Return nested subsets, dropping first the dimension with the least modelled gain or loss."""
    ranked = [int(dim) for dim in np.argsort(-np.abs(gains), kind="stable")]
    return [tuple(sorted(ranked[:size])) for size in range(len(ranked), min_dims - 1, -1)]


def reward_aware(candidates: Sequence[Candidate], reference: float, quantile: float) -> Selection:
    """Choose the candidate with the least squared bias plus variance.

    Parameters
    ----------
    reference
        The doubly robust estimate on all dimensions, from which bias is measured. Unlike the
        reward model's own estimate, it stays right when that model is poor.
    quantile
        A candidate's half-width over its standard error.
    """
    errors = [(c.value - reference) ** 2 + (c.half_width / quantile) ** 2 for c in candidates]
    best = int(np.argmin(errors))
    return Selection(candidates[best].dims, candidates, [i <= best for i in range(len(candidates))])
