"""A logging policy that was not stated, beside a reference that can show just what it can."""

from __future__ import annotations

import numpy as np

from ..checks import PROPENSITY_TOLERANCE
from ..inference.hidden_causes import narrow_units
from ..log import Log, Survey
from ..log.survey import NARROW
from ..numerics.threads import slices
from ..policies import Policy
from ..policies.base import MAX_LISTED
from ..policies.support import MAX_UNSUPPORTED_MASS, N_DRAWS


def tilt(reference: Policy | None, log: Log) -> np.ndarray:
    """The weights under which the rounds look as if the reference had made them."""
    weights = np.ones(len(log))
    if reference is not None and log.pscore is not None:
        for rows in slices(len(log), MAX_LISTED // reference.width):
            weights[rows] = reference.at(log.take(rows), "propensity").logged / log.pscore[rows]
    return weights


def n_tilted(reference: Policy | None, log: Log) -> int:
    """If no round is, the reference made the log."""
    return int(np.count_nonzero(np.abs(tilt(reference, log) - 1) > PROPENSITY_TOLERANCE))


def is_narrow(reference: Policy | None, survey: Survey) -> bool:
    """The drawn rounds' mean tilt is the share of the reference that was on offer."""
    if reference is None or (log := survey.sample).pscore is None:
        return survey.is_narrow
    own = tilt(reference, log)[log.pscore < 1]
    return len(own) > 1 and own.mean() + 4 * own.std() / np.sqrt(len(own)) < NARROW


def must_replay(reference: Policy, targets: list[Policy], sample: Log) -> bool:
    """With no propensities, the reference shows each request's own items for sure.

    That is all that can be relied on if there are pools, or if users keep to their own few items.
    It is all that is needed if the targets only re-order them.
    """
    if reference.n_eligible < sample.n_actions or any(True for _ in narrow_units(sample)):
        return True
    few, slots = sample.take(sample.sample(N_DRAWS)), np.unique(np.asarray(sample.slot)).tolist()
    kept = (target.by_slot(few, slots).sum(axis=0).mean() for target in targets)
    return min(kept) > 1 - MAX_UNSUPPORTED_MASS
