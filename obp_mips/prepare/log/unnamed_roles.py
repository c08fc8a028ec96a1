"""Columns of the log that seem to have a role and were given none, or to be numbered two ways."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...alerts import Alert
from ...read.header import normal
from ...read.labels import is_empty
from ...read.table import Table
from .table import LogTable, evenly_sampled

PROBED_ROWS = 2**16
MIN_REWARDED = 10
_WEIGHT = re.compile(
    r".*(weights?|(sampl(e|ing)|keep)(rate|ratio|prob|probability|fraction))|w|wt|n|freq(uency)?"
    r"|(n|num|total)?(rows?|impressions?|imps|views?|shows?|events?)?(counts?|cnt)?"
)


def unnamed_weights(log: LogTable, unused: Sequence[str]) -> Iterator[Alert]:
    """Warn of each unused column that is named like a weight, or is 1 just in the rewarded rows."""
    parts = log.table.parts
    first_and_last = replace(log.table, parts=[*parts[:1], *parts[1:][-1:]])
    sample = evenly_sampled(first_and_last, PROBED_ROWS)
    is_rewarded = np.any([sample.numbers(name) != 0 for name in log.roles.rewards], axis=0)
    for name in unused:
        if name in sample.names and _looks_like_a_weight(sample, name, is_rewarded):
            yield Alert(
                "unnamed_weight",
                f"Column {name!r} looks like a weight or a count, but each row was taken for one "
                "round. If the log was thinned or summed up, every figure here is wrong: name that "
                "column (--sample-weight, --count).",
            )


def _looks_like_a_weight(rows: Table, name: str, is_rewarded: np.ndarray) -> bool:
    try:
        numbers = rows.numbers(name)
    except ValueError:  # Nothing needs this column, so it need not be readable.
        return False
    if not np.isfinite(numbers).any():
        return False
    numbers = np.where(is_empty(rows.column(name)), 1, numbers)
    if _WEIGHT.fullmatch(normal(name)):
        return np.isfinite(numbers).mean() > 0.9 and 0 <= np.nanmin(numbers) < np.nanmax(numbers)
    rewarded, others = numbers[is_rewarded], numbers[~is_rewarded]
    if len(rewarded) < MIN_REWARDED or not len(others):
        return False
    unit = rewarded[0]  # Thinning keeps every rewarded row, with a weight of 1 or a rate of 100%.
    keeps_rewards = unit in (1, 100) and (rewarded == unit).all()
    return keeps_rewards and (others > 0).all() and np.mean(others != unit) > 0.5


def unnamed_propensities(unused: Sequence[str]) -> Iterator[Alert]:
    for name in unused:
        if re.fullmatch(".*(propensity|pscore)(score)?", normal(name)):
            yield Alert(
                "unnamed_propensity",
                f"Column {name!r} was not used, so the chance of each item was estimated. If it is "
                "the chance with which the item was shown, name it as `propensity` (--propensity).",
            )


def mixed_positions(log: LogTable) -> Iterator[Alert]:
    """Warn if a log of whole lists has too few rows at position 0 for every list to start there."""
    at_0, at_1 = log.slot_counts[:2]
    if log.slots.start == 0 and at_0 < 0.9 * at_1:
        text = (
            f"The log has {at_0:,} rows at position 0, and {at_1:,} at position 1. If some lists "
            "count from 0 and others from 1, every policy is a slot off in some of them. Number "
            "them alike."
        )
        yield Alert("mixed_positions", text, "the lists are not numbered alike")
