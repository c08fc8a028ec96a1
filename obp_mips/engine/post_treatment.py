"""Columns of the context that follow from the item shown, such as its predicted click rate.

Given all that was known beforehand, the item is a draw from the logging policy. So for any measure
g(x, a) of how much a policy likes an item, g at the logged item less its mean is unrelated to every
true column of the context. A model that had such a column would credit it with what the item does.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from ..log import Log
from ..policies import Policy, PolicyRows

MIN_Z = 4.5
#: In standard deviations. Propensities that are a little off cause smaller gaps.
MIN_GAP = 0.2
MAX_ROUNDS = 2**15


def post_treatment_columns(
    sample: Log, targets: Mapping[str, Policy], logging: Policy | None, most_rounds: int
) -> list[int]:
    """Return the numbers of the context's columns that depend on the item shown."""
    if sample.context is None or (logging is None and sample.pscore is None):
        return []
    coding, log = sample.fitted_coding, sample.take(sample.sample(min(MAX_ROUNDS, most_rounds)))
    x = sample.covariates(sample.sample(len(log)))
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-12)
    units = [unit for unit in (log.cluster, log.user) if unit is not None]
    is_found = np.zeros(x.shape[1], bool)
    for preference, usual in _preferences(log, targets, logging):
        excess = preference - usual
        gaps = excess @ x
        is_far = np.abs(gaps) > MIN_GAP * np.abs(excess).sum() / 2
        for unit in [np.arange(len(log)), *units] if is_far.any() else ():
            totals = sparse.csr_matrix((excess, (pd.factorize(unit)[0], np.arange(len(log))))) @ x
            if len(totals) > 1:
                is_far &= np.abs(gaps) > MIN_Z * np.linalg.norm(totals, axis=0)
        is_found |= is_far
    return sorted({int(j) for j in coding.sources[is_found] if j >= 0})


def _preferences(
    log: Log, targets: Mapping[str, Policy], logging: Policy | None
) -> Iterator[tuple[np.ndarray, np.ndarray | float]]:
    """For each policy, yield g at the logged items, and a baseline with the same mean.

    The baseline is g at a fresh draw from the logging policy, or else the mean weight.
    """
    if logging is None:
        for name, target in targets.items():
            weights = target.at(log, name).logged / log.pscore
            if weights.mean() > 1 - MIN_GAP:  # Otherwise what can be shown may differ by context.
                yield weights, weights.mean()
        return
    stated = logging.at(log, "logging")
    actions = np.column_stack([log.action, stated.sample(log.uniforms(0, "context")[:, None])])
    for rows in (stated, *(target.at(log, name) for name, target in targets.items())):
        yield tuple(_preference(rows, actions).T)


def _preference(policy: PolicyRows, actions: np.ndarray) -> np.ndarray:
    if policy.ranking is None:
        return np.sqrt(policy.probabilities(actions))
    ranks = policy.ranking.ranks(actions)
    return (ranks >= 0) / np.sqrt(np.abs(ranks) + 1)
