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
from .table import LogTable

PROBED_ROWS = 2**16
MIN_REWARDED = 10
_WEIGHT = re.compile(
    r".*(weights?|(sampl(e|ing)|keep)(rate|ratio|prob|probability|fraction))|w|wt|n|freq(uency)?"
    r"|(n|num|total)?(rows?|impressions?|imps|views?|shows?|events?)?(counts?|cnt)?"
)


def unnamed_weights(log: LogTable, unused: Sequence[str]) -> Iterator[Alert]:
    """By their names, or by their being 1 just where there is a reward."""
    parts = log.table.parts
    ends = replace(log.table, parts=[*parts[:1], *parts[1:][-1:]])
    ends = ends.filter(np.arange(ends.n_rows) % (1 + ends.n_rows // PROBED_ROWS) == 0)
    is_rewarded = np.any([ends.numbers(name) != 0 for name in log.roles.rewards], axis=0)
    for name in (name for name in unused if name in ends.names):
        if _looks_like_a_weight(ends, name, is_rewarded):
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
    kept, others = numbers[is_rewarded], numbers[~is_rewarded]
    is_whole = len(kept) >= MIN_REWARDED and kept[0] in (1, 100) and (kept == kept[0]).all()
    return is_whole and len(others) > 0 and (others > 0).all() and np.mean(others != kept[0]) > 0.5


def unnamed_propensities(unused: Sequence[str]) -> Iterator[Alert]:
    for name in (
        name for name in unused if re.fullmatch(".*(propensity|pscore)(score)?", normal(name))
    ):
        yield Alert(
            "unnamed_propensity",
            f"Column {name!r} was not used, so the chance of each item was estimated. If it is the "
            "chance with which the item was shown, name it as `propensity` (--propensity).",
        )


def mixed_positions(log: LogTable) -> Iterator[Alert]:
    """Of a log of lists, every one of which has a first slot."""
    at_0, at_1 = log.slot_counts[:2]
    if log.slots.start == 0 and at_0 < 0.9 * at_1:
        text = (
            f"The log has {at_0:,} rows at position 0, and {at_1:,} at position 1. If some lists "
            "count from 0 and others from 1, every policy is a slot off in some of them. Number "
            "them alike."
        )
        yield Alert("mixed_positions", text, "the lists are not numbered alike")
