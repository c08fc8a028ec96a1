"""A table of ranked lists, read as scores."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...alerts import Alert
from ...numerics.categories import group
from ...policies.lists import REPEATED, TIED, Lists
from ...policies.recommenders import Factors, Ranked
from ...read.labels import as_text, is_empty, mask
from ...read.limits import check_held
from ...read.numbers import is_missing
from ...read.table import Table
from ..items.catalogue import Items
from ..log.key_columns import ITEM, PROBABILITY, RANK, key_columns, note_ignored
from ..log.keys import Keys, version_column
from ..log.table import LogTable, is_among
from .nested import DISTANCE, SCORE
from .scores import MAX_POLICY_ROWS, Scores, key_hint
from .training import TRAINED_UNTIL, Training

LOWEST = -1e30  # Libraries score what they filter out as minus infinity, or the least float.
UNKNOWN_AND_UNSHOWN = "name an item that the catalogue lacks, and are not shown"


def n_shown(rule: Ranked | Factors, keys: Keys, log: LogTable) -> float:
    """Return how far down its list a policy goes, if it passes over nothing."""
    if rule.top_k or rule.temperature:
        return rule.top_k or math.inf
    is_by_slot = log.position is not None and not is_among(log.position, keys.names)
    return len(log.slots) if is_by_slot else 1


def read_ranked(
    table: Table,
    order: Mapping[str, str],
    rule: Ranked,
    items: Items,
    log: LogTable,
    has_pools: bool,
) -> Scores:
    """Read a table with a row for each key and item as a ranked list for each key.

    `order` is as `ordering` gives it. If it is empty, each key must have just one item.
    """
    action = table.id
    ranked_by = next((role for role in (RANK, SCORE, DISTANCE) if role in order), RANK)
    if rule.temperature is not None and not order.keys() - {RANK}:
        raise ValueError(
            f"`temperature` needs a column {SCORE!r}, but {table.name} has only {RANK!r}"
        )
    used = {action: ITEM} | {column: role for role, column in order.items()}
    has_fallback = rule.fallback is not None
    names, ignored = key_columns(table, log, used, items.described, may_lack_keys=has_fallback)
    table.check_size(MAX_POLICY_ROWS)
    check_held(table.name, 12 * table.n_rows)
    keys, key = Keys.of_rows(table, names)
    keys, key = keys.dated(table, key, version_column(table, log), log)
    if not order and (len(keys) < table.n_rows or not names):
        raise ValueError(
            f"{table.header.lacks(PROBABILITY)}. A policy needs it, or 'rank', or 'score'"
        )

    item = items.find(table, action)
    merits = _merits(table, order)
    depth = n_shown(rule, keys, log)
    is_padding = _padding(table, item, merits)
    is_unscored = _check_merits(table, order, merits, key, is_padding, rule, depth)
    is_unknown = (item < 0) & ~is_padding & ~is_unscored
    # Lower down, or outside the pools, an item that has left the catalogue does no harm.
    if is_unknown.any() and (rule.beyond_pool or not has_pools):
        place = _places(key, -merits[ranked_by], np.isin(key, key[is_unknown]) & ~is_padding)
        table.refuse(is_unknown & (place <= depth), [action], items.lacking)
    left_out = [
        table.outcome("are padding", is_padding),
        table.outcome("have no score, below the items that are shown", is_unscored),
        table.outcome(UNKNOWN_AND_UNSHOWN, is_unknown, [action]),
    ]
    if any(outcome.rows for outcome in left_out):
        kept = ~(is_padding | is_unscored | is_unknown)
        table = table.filter(kept)
        key, item = key[kept], item[kept]
        merits = {role: merit[kept] for role, merit in merits.items()}
        table.check_size(MAX_POLICY_ROWS)
    del is_padding, is_unscored, is_unknown  # Sorting the lists is the peak of memory.
    table.account(len(item), left_out)

    members, starts = group(key, len(keys))
    if not (has_fallback or has_pools):
        _refuse_short_lists(table, names, key, np.diff(starts), rule.top_k or 1)
    scores = merits.get(SCORE, merits.get(DISTANCE))
    lists, flags = Lists.of(starts, members, item, merits[ranked_by], scores)
    twice = f"that is twice in one list{key_hint(ignored, keys)}"
    table.refuse(flags & REPEATED > 0, [*names, action], f"an item {twice}")
    if RANK in order:
        table.refuse(flags & TIED > 0, [*names, order[RANK]], f"a rank {twice}")
        _compare_with_scores(lists, table, order[RANK])
    note_ignored(table, [name for name in ignored if not is_among(name, [TRAINED_UNTIL])])
    by = f"ranked by {order[ranked_by]!r}" if order else "of one item"
    return Scores(table.name, keys, lists, order=by, training=Training.read(table))


def _refuse_short_lists(
    table: Table, names: list[str], key: np.ndarray, sizes: np.ndarray, top_k: int
) -> None:
    is_short = (sizes < top_k)[key]
    if is_short.any():
        length = sizes[key[np.argmax(is_short)]]
        what = f"a key whose list is shorter than `top_k` ({top_k}), with {length} items"
        table.refuse(is_short, names or [table.id], what)


def _merits(table: Table, order: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Return each role's column as numbers, with the sign that makes a higher one better.

    Scores set the order only if there are no ranks, and then need all their digits.
    """

    def merit(role: str) -> np.ndarray:
        numbers = table.numbers(order[role]).clip(2 * LOWEST, -2 * LOWEST)
        return (numbers if role == SCORE else -numbers).astype("f4" if RANK in order else "f8")

    return {role: merit(role) for role in order} or {RANK: np.zeros(table.n_rows, "f4")}


def _check_merits(
    table: Table,
    order: Mapping[str, str],
    merits: Mapping[str, np.ndarray],
    key: np.ndarray,
    is_padding: np.ndarray,
    rule: Ranked,
    depth: float,
) -> np.ndarray:
    """Refuse a bad rank or score. Return a mask of the rows that may go without a score."""
    is_unscored = np.zeros(table.n_rows, bool)
    for role, column in order.items():
        merit = merits[role]
        is_valid = (merit > LOWEST) & (merit < -LOWEST)
        what = f"a {role} that is missing or is not a finite number"
        if role == RANK:
            is_valid &= (merit <= 0) & (merit == np.rint(merit))
            what = "a rank that is missing or is not a whole number from 0"
        elif np.isnan(merit).any() and RANK in order:
            is_valid |= _fill_scores(table, column, merits, key, rule)
        elif np.isnan(merit).any():
            is_unscored = _unscored(table, column, merit, key, depth) & ~is_padding
        table.refuse(~(is_valid | is_padding | is_unscored), [column], what)
    return is_unscored


def _padding(table: Table, item: np.ndarray, merits: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a mask of the rows that only fill a list up: lowest scores, item -1, or blanks."""
    is_padding = np.any([merit <= LOWEST for merit in merits.values()], axis=0)
    if item.min() < 0:
        is_blank = table.map(table.id, is_empty) & np.any(np.isnan([*merits.values()]), axis=0)
        is_padding |= (item < 0) & ((table.numbers(table.id) == -1) | is_blank)
    return is_padding


def _is_blank(table: Table, column: str) -> np.ndarray:
    return table.map(column, lambda cells: is_empty(cells) | mask(is_missing(as_text(cells))))


def _fill_scores(
    table: Table, column: str, merits: Mapping[str, np.ndarray], key: np.ndarray, rule: Ranked
) -> np.ndarray:
    """Give each empty score that no softmax needs its list's lowest, and return a mask of those.

    This is for a table that has ranks too. The scores in `merits` are changed in place.
    """
    score = merits.get(SCORE, merits.get(DISTANCE))
    is_filled = _is_blank(table, column)
    if rule.temperature is not None:
        is_filled &= _places(key, -merits[RANK], ~np.isnan(merits[RANK])) > (rule.top_k or math.inf)
    lowest = pd.Series(score).where(lambda s: s > LOWEST).groupby(key).transform("min").fillna(0)
    score[is_filled] = lowest[is_filled]  # type: ignore[index]
    return is_filled


def _unscored(
    table: Table, column: str, merit: np.ndarray, key: np.ndarray, depth: float
) -> np.ndarray:
    """Return a mask of the rows with no score that end a list with `depth` or more before them."""
    place = _places(key, np.arange(len(key)), np.ones(len(key), bool))
    last_scored = pd.Series(place * np.isfinite(merit)).groupby(key).transform("max").to_numpy()
    return _is_blank(table, column) & (place > last_scored) & (last_scored >= depth)


def _places(key: np.ndarray, rank: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the place of each of the `rows` in its list, from 1, and infinity for other rows."""
    place = np.full(len(key), np.inf, np.float32)
    place[rows] = pd.Series(rank[rows]).groupby(key[rows]).rank(method="min")
    return place


def _compare_with_scores(lists: Lists, table: Table, column: str) -> None:
    """Warn if, in the first lists, the better ranks mostly have the worse scores."""
    if lists.scores is None:
        return
    starts = lists.starts[:1001]
    ranks, scores = lists.ranks[: starts[-1]], lists.scores[: starts[-1]]
    order = np.argsort(np.repeat(starts[:-1], np.diff(starts)) + ranks)
    steps = np.diff(scores[order])[ranks[order][1:] > 0]
    if np.count_nonzero(steps > 0) > 3 * np.count_nonzero(steps < 0):
        text = (
            f"In {table.name}, the ranks run against the scores: better ranks mostly have worse "
            f"scores. The lowest {column!r} was taken to be shown first. If that is wrong, drop "
            "that column."
        )
        table.ledger.alerts.append(Alert("ranks_against_scores", text))
