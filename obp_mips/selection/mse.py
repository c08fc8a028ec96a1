"""Reward-aware selection: drop the dimensions that matter least to the reward, as far as pays."""

from __future__ import annotations

import numpy as np

from ..columns import Dims
from .slope import Evaluate, Selection


def reward_aware(
    evaluate: Evaluate, gains: np.ndarray, reference: float, min_dims: int, quantile: float
) -> Selection:
    """Choose by squared bias plus variance, along the path that `gains` ranks.

    Parameters
    ----------
    gains
        Each dimension's part in the modelled gain of the target over the logging policy.
    reference
        The doubly robust estimate on all dimensions, from which bias is measured. Unlike the
        reward model's own estimate, it stays right when that model is poor.
    quantile
        A candidate's half-width over its standard error.
    """
    ranked = [int(dim) for dim in np.argsort(-np.abs(gains), kind="stable")]
    path: list[Dims] = [tuple(sorted(ranked[:n])) for n in range(len(ranked), min_dims - 1, -1)]
    candidates = evaluate(path)
    errors = [(c.value - reference) ** 2 + (c.half_width / quantile) ** 2 for c in candidates]
    best = int(np.argmin(errors))
    return Selection(path[best], candidates, [i <= best for i in range(len(path))])
