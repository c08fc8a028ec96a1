"""A table of ranked lists, read as scores."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import pandas as pd

from ..alerts import Alert
from ..numerics.categories import count, rows_by_key
from ..numerics.sampling import Rows
from ..policies.lists import Lists
from ..policies.recommenders import Factors, Ranked
from .faults import Faults, refuse
from .items import Items
from .key_columns import ITEM, key_columns
from .keys import Keys
from .labels import as_text, mask
from .log_view import LogView
from .nested import DISTANCE, RANK, SCORE
from .numbers import as_numbers
from .policy import MAX_POLICY_ROWS, TablePolicy, ignored_note, key_hint
from .read.header import normal
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .versions import with_versions
from .whole import check_size

LOWEST = -1e30  # Libraries score what they filter out as minus infinity, or the least float.
UNKNOWN, PADDING = -1, -2  # In place of an item's number.


def read_ranked(
    source: Table,
    order: Mapping[str, str],
    rule: Ranked,
    items: Items,
    log: LogView,
    has_pools: bool,
) -> TablePolicy:
    """The table is read twice, in chunks, so that only its decoded form is ever held."""
    name, action, first = source.name, source.id, min(order, key=[RANK, SCORE, DISTANCE].index)
    if rule.temperature is not None and list(order) == [RANK]:
        raise ValueError(f"`temperature` needs a column {SCORE!r}, but {name} has only {RANK!r}")
    used = {action: ITEM} | {column: role for role, column in order.items()}
    names, ignored = key_columns(source, log, used, items.described, rule.fallback is not None)

    def refuse_rows(bad: np.ndarray, columns: Sequence[str], what: str) -> None:
        refuse(source.chunks(columns), bad, columns, what)

    keys, key, item, numbers, notes = _decoded(source, names, order, items)
    keys, key = with_versions(source, keys, key, log)
    kept: Rows = slice(None)
    if item.min() < 0:
        depth = 0 if has_pools and not rule.beyond_pool else n_shown(rule, keys, log)
        refuse_rows(_unknown_and_shown(key, item, numbers[first], depth), [action], items.lacking)
        kept = np.flatnonzero(item >= 0)
        check_size(name, len(kept), MAX_POLICY_ROWS)
        for kind, what in ((PADDING, "are padding"), (UNKNOWN, f"have {items.lacking}")):
            if n_rows := np.count_nonzero(item == kind):
                notes.add(f"In {name}, {n_rows:,} rows {what}, and were left out of their lists.")
    counts, hint = count(key[kept], len(keys)), key_hint(ignored, keys)
    starts = np.append(0, counts.cumsum())
    if rule.fallback is None and not has_pools and (short := counts < (rule.top_k or 1)).any():
        length = counts[key[np.argmax(short[key])]]
        what = f"a key whose list is shorter than `top_k` ({rule.top_k or 1}), with {length} items"
        refuse_rows(short[key], names or [action], what)
    rows = rows_by_key(key[kept], starts)
    rows = rows if isinstance(kept, slice) else kept[rows].astype(rows.dtype)
    del key
    scores = numbers.get(SCORE, numbers.get(DISTANCE))
    lists, flags = Lists.of(starts, rows, item, numbers[first], scores)
    del rows, item, numbers, scores
    for flag, column, what in [(1, action, "an item"), (2, order[first], "a rank")][
        : 1 + (first == RANK)
    ]:
        refuse_rows((flags & flag) > 0, [*names, column], f"{what} that is twice in one list{hint}")
    if first == RANK and _runs_against_scores(lists):
        text = (
            f"In {name}, the ranks run against the scores: better ranks mostly have worse scores. "
            f"The lowest {order[RANK]!r} was taken to be shown first. If that is wrong, drop that "
            "column."
        )
        source.alerts.append(Alert("ranks_against_scores", text))
    remarks, by = (*sorted(notes), *ignored_note(name, ignored)), f"ranked by {order[first]!r}"
    return TablePolicy(name, len(items), None, keys, rule.epsilon, remarks, lists, order=by)


def n_shown(rule: Ranked | Factors, keys: Keys, log: LogView) -> float:
    """How far down its list a policy goes, if it passes over nothing."""
    if rule.top_k or rule.temperature:
        return rule.top_k or math.inf
    by_slot = log.position is not None and normal(log.position) not in map(normal, keys.names)
    return log.slots[1] if by_slot else 1


def _unknown_and_shown(
    key: np.ndarray, item: np.ndarray, merit: np.ndarray, depth: float
) -> np.ndarray:
    """Lower down, an item that has left the catalogue does no harm."""
    rows = np.flatnonzero(np.isin(key, key[item == UNKNOWN]) & (item != PADDING))
    place = np.full(len(key), np.inf, np.float32)
    place[rows] = pd.Series(-merit[rows]).groupby(key[rows]).rank(method="min")
    return (item == UNKNOWN) & (place <= depth)


def _runs_against_scores(lists: Lists) -> bool:
    if lists.scores is None:
        return False
    rows = slice(lists.starts[min(len(lists.starts) - 1, 1000)])
    own = np.repeat(lists.starts[:-1][:1000], np.diff(lists.starts[:1001])) + lists.ranks[rows]
    steps = np.diff(lists.scores[rows][order := np.argsort(own)])[lists.ranks[rows][order][1:] > 0]
    return bool(np.count_nonzero(steps > 0) > 3 * np.count_nonzero(steps < 0))


def _decoded(
    source: Table, names: Sequence[str], order: Mapping[str, str], items: Items
) -> tuple[Keys, np.ndarray, np.ndarray, dict[str, np.ndarray], set[str]]:
    """The keys; each row's key, item and numbers, of which more is better; and any notes."""
    action, columns = source.id, [source.id, *order.values(), *names]
    source.require(columns)
    *firsts, n_rows = accumulate((part.count(action) for part in source.parts), initial=0)
    check_size(source.name, n_rows, MAX_POLICY_ROWS)
    check_held(source.name, 12 * n_rows)
    keys, notes = Keys.of_chunks(source, names), set[str]()
    key, item = np.empty(n_rows, np.int32), np.empty(n_rows, np.int32)
    # Scores set the order only if there are no ranks, and then need all their digits.
    numbers = {role: np.empty(n_rows, "f4" if RANK in order else "f8") for role in order}

    def decode(chunk: Chunk, part: int) -> Faults:
        rows = slice(first := firsts[part] + chunk.start, first + len(chunk))
        faults, key[rows] = Faults(), keys.find(chunk.columns, len(chunk))
        own = items.ids.find(ids := chunk.columns[action])
        faults.check_ids(chunk, [action, *names])
        faults.note(chunk, key[rows] < 0, names, "no key")
        cells = {k: as_numbers(chunk.columns[column], chunk.decimal) for k, column in order.items()}
        cells = {role: values if role == SCORE else -values for role, values in cells.items()}
        is_padding = np.any([values <= LOWEST for values in cells.values()], axis=0)
        if own.min() < 0:
            is_blank = mask(as_text(ids).is_null()) & np.any(np.isnan([*cells.values()]), axis=0)
            is_padding |= (own < 0) & ((as_numbers(ids, ".") == -1) | is_blank)
        item[rows] = np.where(is_padding, PADDING, own)
        for role, values in cells.items():
            valid, what = (
                np.abs(values) < -LOWEST,
                f"a {role} that is missing or is not a finite number",
            )
            if role == RANK:
                valid &= (values <= 0) & (values == np.rint(values))
                what = "a rank that is missing or is not a whole number from 0"
            faults.note(chunk, ~valid & ~is_padding, [order[role]], what)
            numbers[role][rows] = np.where(valid, values, 0)
        notes.update(chunk.notes)
        return faults

    sum(source.each(columns, decode), Faults()).raise_any()
    return keys, key, item, numbers, notes
