"""`pool`: the items that retrieval handed to the ranker, from a table or the log itself."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ...numerics import ragged
from ...numerics.categories import changes, group, representatives
from ...numerics.sampling import uniforms
from ...numerics.threads import for_blocks, side_by_side
from ...policies.eligible import ItemSets
from ...read.labels import as_text, is_text, mask
from ...read.limits import check_held
from ...read.sources import Reader
from ...read.table import Part, Table
from ...read.vectors import as_lists, lengths, lists_in, share_with_bars
from ...validation import UNUSED, Outcome, some
from ..items.catalogue import Items
from ..log.key_columns import ITEM, PROBABILITY, RANK, key_columns, note_ignored
from ..log.keys import VALID_FROM, Keys, version_column
from ..log.table import TIME_NAMES, LogTable, is_among
from .nested import SCORE

SORTED_AT_ONCE = 2**18


@dataclass(frozen=True)
class Pools:
    """A round finds its pool by the `keys` or, if the pools are in the log, in `of_round`.

    The last of the `sets` is empty, for the rounds that have none. They are from a `column` of the
    `table`, whose cells are lists or single items. Its `dated` column has any versions' times.
    """

    name: str
    sets: ItemSets
    table: Table
    column: str
    has_lists: bool = True
    dated: Sequence[str] = ()
    keys: Keys = field(default_factory=Keys)
    of_round: np.ndarray | None = None

    def find(self, rounds: Table, number: np.ndarray, time: np.ndarray | None) -> np.ndarray:
        pool = self.keys.find(rounds, time) if self.of_round is None else self.of_round[number]
        return np.where(pool < 0, len(self.sets) - 1, pool)


def read_pools(
    source: Any, action: str, reader: Reader, items: Items, log: LogTable, rows: Table
) -> Pools:
    """`rows` is the log with its lists whole."""
    if isinstance(source, str) and source in rows.header and not os.path.isfile(source):
        return _of_column(rows.header.spelling(source), items, log, rows)
    if isinstance(source, str) and source.isidentifier() and not os.path.exists(source):
        raise ValueError(f"`pool` must be a table or a column, but {rows.header.lacks(source)}")
    return _of_table(reader.open(source, "pool", [action, *rows.header.names]), items, log)


def _of_lists(table: Table, column: str, items: Items) -> ItemSets:
    """Each row's items, with any repeats. An empty cell in a list is padding."""
    lists = lists_in(table.column(column))
    starts, ids = np.append(0, lengths(lists).cumsum()), lists.flatten()
    if ids.null_count:
        starts, ids = np.append(0, mask(ids.is_valid()).cumsum())[starts], ids.drop_null()
    numbers = items.ids.find(ids).astype(np.int32, copy=False)
    if numbers.min(initial=0) < 0:
        lost = np.flatnonzero(numbers < 0)
        is_bad = np.isin(np.arange(table.n_rows), starts.searchsorted(lost, "right") - 1)
        shown = [
            p.replaced(column, {column: pa.repeat(ids[lost[0]], p.n_rows)}) for p in table.parts
        ]
        table.with_parts(shown).refuse(is_bad, [column], items.lacking)
    return ItemSets.of(starts, numbers)


def _of_column(column: str, items: Items, log: LogTable, rows: Table) -> Pools:
    """Equal pools, such as those of one request's slots, are kept once."""

    def of_batch(batch: Table) -> tuple[ItemSets, np.ndarray, np.ndarray]:
        sets = _of_lists(batch, column, items)
        pool, hashes = pd.factorize(_hashes(sets))
        distinct = sets.take(representatives(pool, len(hashes)))
        if log.roles.place is not None:
            pool = np.repeat(pool, lengths(lists_in(batch.column(log.roles.action))))
        return _without_repeats(distinct, len(items)).packed(), hashes, pool.astype(np.int32)

    rows.use({column: "pool"})
    sets, hashes, pools = zip(*side_by_side(of_batch, [b for _, b in rows.batches()]), strict=True)
    number, distinct = pd.factorize(np.concatenate(hashes))
    numbers = np.split(number.astype(np.int32), np.cumsum([len(one) for one in hashes])[:-1])
    of_round = np.concatenate([each[pool] for each, pool in zip(numbers, pools, strict=True)])
    found = _joined(sets, rows.name).take(representatives(number, len(distinct)))
    rows.ledger.notes.append(
        f"Each round's pool is its list in column {column!r}, of {_sizes(found)}."
    )
    return Pools(f"column {column!r}", _with_none(found), rows, column, of_round=of_round)


def _of_table(table: Table, items: Items, log: LogTable) -> Pools:
    if not table.n_rows:
        raise ValueError(f"{table.name} has no rows")
    column, are_lists = _items_column(table)
    names, dated = _keys_of(table, column, are_lists, items, log)
    if are_lists:
        batches = [batch for _, batch in table.batches()]
        runs = _joined(side_by_side(lambda b: _of_lists(b, column, items), batches), table.name)
        heads = table
    else:  # The rows of one pool usually lie together, so only the first of each run is looked up.
        check_held(f"The pools in {table.name}", 4 * table.n_rows)
        item = items.find(table, column).astype(np.int32, copy=False)
        table.refuse(item < 0, [column], items.lacking)
        is_head = table.over_parts(lambda part: _starts_a_run(part, [*names, *dated]))
        runs, heads = (
            ItemSets.of(np.append(np.flatnonzero(is_head), len(item)), item),
            table.filter(is_head),
        )
    keys, key = Keys.of_rows(heads, names)
    keys, key = keys.dated(heads, key, dated, log)

    is_first = changes(key)  # A pool may lie across two parts.
    runs = ItemSets.of(np.append(runs.start[is_first], len(runs.items)), runs.items)
    members, starts = group(key[is_first], len(keys))
    runs = runs.take(members)
    if len(runs) > len(keys):
        runs = ItemSets.of(np.append(0, runs.counts.cumsum())[starts], runs.packed().items)
    pools = _without_repeats(runs, len(items))

    per = f"one for each {' and '.join(map(repr, names))}" if names else "one for all rounds"
    per += f", from its {dated[0]!r} until the next" if keys.versions else ""
    table.ledger.notes.append(f"The pools in {table.name} are {per}, of {_sizes(pools)}.")
    n_kept, n_repeats = int(pools.counts.sum()), int(runs.counts.sum() - pools.counts.sum())
    if are_lists:
        table.account(table.n_rows)
    if n_repeats or not are_lists:
        repeats = Outcome("name an item that is already in its pool", n_repeats)
        replace(table, is_unnested=are_lists).account(n_kept, [repeats])
    return Pools(table.name, _with_none(pools), table, column, are_lists, dated, keys)


def _keys_of(
    table: Table, column: str, are_lists: bool, items: Items, log: LogTable
) -> tuple[list[str], list[str]]:
    """The key columns, and that of the time from which each pool holds, if there is one."""
    of_item = [RANK, SCORE, PROBABILITY, log.position]
    used = {name: UNUSED for name in table.header.names if is_among(name, of_item)}
    used[column] = "items" if are_lists else ITEM
    names, others = key_columns(table, log, used, items.described, is_pool=True)
    others += version_column(table, log)
    request = [name for name in names if is_among(name, [log.roles.request])]
    if request:  # It settles the pool.
        table.use(dict.fromkeys([*names, *others], UNUSED) | {request[0]: "key"})
        return request, []
    dated = [name for name in others if is_among(name, (VALID_FROM, *TIME_NAMES))][:1]
    others = [name for name in others if name not in dated]
    table.use(dict.fromkeys(dated, "version"))
    if others and not names and not dated:
        raise ValueError(
            f"`pool` must share a key column with the log, but {table.name} has {some(others)}, "
            "which the log lacks. Rename it, or drop it for one pool in all rounds"
        )
    note_ignored(table, others)
    return names, dated


def _starts_a_run(part: Part, names: list[str]) -> np.ndarray:
    is_first = np.arange(part.n_rows) == 0
    for cells in map(part.column, names):
        cells = cells if pa.types.is_primitive(cells.type) or is_text(cells) else as_text(cells)
        is_first[1:] |= ~mask(pc.equal(cells[1:], cells[:-1]))
    return is_first


def _items_column(table: Table) -> tuple[str, bool]:
    """The item id or, failing that, the one column of lists; and whether it holds lists."""
    head = table.head(100)
    if table.id in table.header:  # An item's own id may hold a bar.
        return table.id, as_lists(head.column(table.id)) is not None
    cells = {name: head.column(name) for name in table.names}
    lists = [n for n, c in cells.items() if share_with_bars(c) > 0 or as_lists(c) is not None]
    if len(lists) != 1:
        raise ValueError(f"{table.header.lacks(table.id)}. A pool needs it, or one column of lists")
    return lists[0], True


def _joined(parts: Sequence[ItemSets], name: str) -> ItemSets:
    counts = np.concatenate([part.counts for part in parts])
    check_held(f"The pools in {name}", 4 * int(counts.sum()))
    return ItemSets.of(
        np.append(0, counts.cumsum()), np.concatenate([part.items for part in parts])
    )


def _without_repeats(sets: ItemSets, n_items: int) -> ItemSets:
    """The same sets, each in ascending order. Their array is reused if it may be."""
    items = sets.items if sets.items.flags.writeable else sets.items.copy()
    stop = sets.stop.copy()

    def sort(rows: slice) -> None:
        few = sets.take(rows).packed()
        entries = np.ones(len(few.items), bool), few.items, np.append(0, few.stop)
        matrix = sparse.csr_matrix(entries, (len(few), n_items))
        if not matrix.has_canonical_format:
            matrix.sum_duplicates()
            stop[rows] = sets.start[rows] + np.diff(matrix.indptr)
            items[ragged.entries(sets.start[rows], stop[rows])[1]] = matrix.indices

    for_blocks(len(sets), SORTED_AT_ONCE * len(sets) // max(1, len(items)), sort)
    return ItemSets(sets.start, stop, items)


def _with_none(sets: ItemSets) -> ItemSets:
    return ItemSets(np.append(sets.start, 0), np.append(sets.stop, 0), sets.items)


def _sizes(sets: ItemSets) -> str:
    low, high = sets.counts.min(), sets.counts.max()
    return f"{low:,} items" if low == high else f"{low:,} to {high:,} items"


def _hashes(sets: ItemSets) -> np.ndarray:
    """Of each set, in whatever order it is."""
    of_item = uniforms(np.arange(sets.items.max(initial=0) + 1), 0, "pools").view(np.uint64)
    totals = np.zeros(len(sets.items) + 1, np.uint64)
    np.cumsum(of_item[sets.items], out=totals[1:])
    return totals[sets.stop] - totals[sets.start]
