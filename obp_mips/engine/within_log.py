"""One more pass, for the candidates that make some choices which the log can never hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..policies.safe import Safe
from ..policies.support import N_DRAWS
from .conclude import Evaluation
from .fitting import SummarizedLog

MIN_UNSUPPORTED = 1e-3


@dataclass(frozen=True)
class Provable:
    """A candidate's `Safe` form, and the share of its choices kept: plain, and by exposure."""

    policy: Safe
    share: float
    seen_share: float
    evaluation: Evaluation | None = None


def provable_parts(log: SummarizedLog) -> dict[str, Provable]:
    """Return the supported part of each candidate that the log cannot judge whole.

    There are none unless the logging policy lists the few items that it can show.
    """
    setup, sample = log.setup, log.summary.sample
    if (logging := setup.balanced) is None:
        return {}
    rounds = sample.take(sample.sample(min(N_DRAWS, setup.most_rounds)))
    pooled = setup.slots.pooled(logging) if setup.slots else logging
    rows = pooled.at(rounds, "logging")
    if not rows.has_zeros or rows.listing() is None:
        return {}
    slots = tuple(setup.slots.shares) if setup.slots else ()
    exposure = setup.slots.exposure(rounds) if setup.slots else None
    parts = {}
    for name, target in setup.candidates.items():
        policy = Safe(target, logging, pooled, slots, target.n_actions)
        kept = policy.kept(rounds)
        has_leaked = name in log.leaks and log.leaks[name].is_found
        if kept.mean() < 1 - MIN_UNSUPPORTED and not has_leaked:
            seen_share = np.average(kept, weights=exposure)
            parts[name] = Provable(policy, float(kept.mean()), float(seen_share))
    return parts


def summarized_for(log: SummarizedLog, parts: Mapping[str, Provable]) -> SummarizedLog:
    """Return the same log and slots, with the supported parts as its targets."""
    targets = {name: part.policy for name, part in parts.items()}
    lists = log.lists.with_targets(targets) if log.lists else None
    setup = replace(log.setup, targets=targets, twins={})
    setup = setup.fitted(log.summary, lists.slots if lists else None)
    sampled = setup.batches(log.summary.sample)
    return replace(log, setup=setup, lists=lists, sampled=sampled, leaks={})
