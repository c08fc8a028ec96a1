"""Propensities with no stated policy, compared with a reference that has the same support."""

from __future__ import annotations

import numpy as np

from ..diagnostics.hidden_causes import narrow_units
from ..log import Log, Summary
from ..log.summary import NARROW
from ..numerics.threads import slices
from ..policies import Policy
from ..policies.base import MAX_LISTED
from ..policies.support import MAX_UNSUPPORTED_MASS, N_DRAWS
from ..validation import PROPENSITY_TOLERANCE


def reweighting(reference: Policy | None, log: Log) -> np.ndarray:
    """Return each round's probability under the reference, over its propensity."""
    weights = np.ones(len(log))
    if reference is not None and log.pscore is not None:
        for rows in slices(len(log), MAX_LISTED // reference.width):
            weights[rows] = reference.at(log.take(rows), "propensity").logged / log.pscore[rows]
    return weights


def n_reweighted(reference: Policy | None, log: Log) -> int:
    """Count the rounds whose `reweighting` is not 1. If none is, the reference made the log."""
    return int(np.count_nonzero(np.abs(reweighting(reference, log) - 1) > PROPENSITY_TOLERANCE))


def is_narrow(reference: Policy | None, summary: Summary) -> bool:
    """Whether production chose among clearly fewer items than the reference does.

    The mean `reweighting` of the randomized rounds estimates the share that it chose among.
    """
    if reference is None or (log := summary.sample).pscore is None:
        return summary.is_narrow
    ratios = reweighting(reference, log)[log.pscore < 1]
    return len(ratios) > 1 and ratios.mean() + 4 * ratios.std() / np.sqrt(len(ratios)) < NARROW


def must_replay(reference: Policy, targets: list[Policy], sample: Log) -> bool:
    """Whether to treat a log without propensities as one that never explored.

    Each request is then assumed to have had no other items to show. That is all that can be relied
    on if there are pools, or if each user only ever sees a few items. And it is all that is needed
    if the targets only re-order what was shown.
    """
    if reference.n_eligible < sample.n_actions or any(True for _ in narrow_units(sample)):
        return True
    rounds = sample.take(sample.sample(N_DRAWS))
    slots = np.unique(np.asarray(sample.slot)).tolist()
    kept = (target.by_slot(rounds, slots).sum(axis=0).mean() for target in targets)
    return min(kept) > 1 - MAX_UNSUPPORTED_MASS
