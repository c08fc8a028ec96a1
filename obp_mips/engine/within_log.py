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
    """There are none unless the logging policy lists the few items that it can show."""
    setup, sample, parts = log.setup, log.summary.sample, dict[str, Provable]()
    if (logging := setup.balanced) is None:
        return parts
    few = sample.take(sample.sample(min(N_DRAWS, setup.most_rounds)))
    pooled = setup.slots.pooled(logging) if setup.slots else logging
    if not (rows := pooled.at(few, "logging")).has_zeros or rows.listing() is None:
        return parts
    slots, exposure = (
        (tuple(setup.slots.shares), setup.slots.exposure(few)) if setup.slots else ((), None)
    )
    for name, target in setup.candidates.items():
        kept = (policy := Safe(target, logging, pooled, slots, target.n_actions)).kept(few)
        if kept.mean() < 1 - MIN_UNSUPPORTED and not (
            name in log.leaks and log.leaks[name].is_found
        ):
            parts[name] = Provable(
                policy, float(kept.mean()), float(np.average(kept, weights=exposure))
            )
    return parts


def summarized_for(log: SummarizedLog, parts: Mapping[str, Provable]) -> SummarizedLog:
    """The same log and slots, with those policies as its targets."""
    targets, lists = {name: part.policy for name, part in parts.items()}, log.lists
    if lists is not None:
        lists = lists.with_targets(targets)
    setup = replace(log.setup, targets=targets, twins={}).fitted(
        log.summary, lists.slots if lists else None
    )
    return replace(
        log, setup=setup, lists=lists, sampled=setup.batches(log.summary.sample), leaks={}
    )
