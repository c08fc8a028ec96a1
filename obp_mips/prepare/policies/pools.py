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
from ...outcomes import UNUSED, Outcome
from ...policies.eligible import ItemSets
from ...read.labels import as_text, is_text, mask
from ...read.limits import check_held
from ...read.sources import Reader
from ...read.table import Part, Table
from ...read.vectors import as_lists, lengths, lists_in, share_with_bars
from ...validation import some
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
    """Read the pools from a table, or from a column of `rows`, the log before it was unnested."""
    if isinstance(source, str) and source in rows.header and not os.path.isfile(source):
        return _of_column(rows.header.spelling(source), items, log, rows)
    if isinstance(source, str) and source.isidentifier() and not os.path.exists(source):
        raise ValueError(f"`pool` must be a table or a column, but {rows.header.lacks(source)}")
    return _of_table(reader.open(source, "pool", [action, *rows.header.names]), items, log)


def _of_lists(table: Table, column: str, items: Items) -> ItemSets:
    """Return each row's items, with any repeats. An empty cell in a list is padding."""
    lists = lists_in(table.column(column))
    starts = np.append(0, lengths(lists).cumsum())
    ids = lists.flatten()
    if ids.null_count:
        starts = np.append(0, mask(ids.is_valid()).cumsum())[starts]
        ids = ids.drop_null()
    numbers = items.ids.find(ids).astype(np.int32, copy=False)
    if numbers.min(initial=0) < 0:
        unknown = np.flatnonzero(numbers < 0)
        is_bad = np.isin(np.arange(table.n_rows), starts.searchsorted(unknown, "right") - 1)
        example = ids[unknown[0]]  # The error quotes this id, and not the whole list.
        parts = [p.replaced(column, {column: pa.repeat(example, p.n_rows)}) for p in table.parts]
        table.with_parts(parts).refuse(is_bad, [column], items.lacking)
    return ItemSets.of(starts, numbers)


def _of_column(column: str, items: Items, log: LogTable, rows: Table) -> Pools:
    """Read the pools from a column of the log. Equal ones, as in one request, are kept once."""

    def of_batch(batch: Table) -> tuple[ItemSets, np.ndarray, np.ndarray]:
        sets = _of_lists(batch, column, items)
        pool, hashes = pd.factorize(_hashes(sets))
        distinct = sets.take(representatives(pool, len(hashes)))
        if log.roles.place is not None:
            pool = np.repeat(pool, lengths(lists_in(batch.column(log.roles.action))))
        return _without_repeats(distinct, len(items)).packed(), hashes, pool.astype(np.int32)

    rows.use({column: "pool"})
    batches = [batch for _, batch in rows.batches()]
    sets, hashes, local_pools = zip(*side_by_side(of_batch, batches), strict=True)
    # Each batch numbered its own pools. These are their numbers in the whole log.
    number, distinct = pd.factorize(np.concatenate(hashes))
    by_batch = np.split(number.astype(np.int32), np.cumsum(list(map(len, hashes)))[:-1])
    of_round = np.concatenate([n[pool] for n, pool in zip(by_batch, local_pools, strict=True)])
    pools = _joined(sets, rows.name).take(representatives(number, len(distinct)))
    note = f"Each round's pool is its list in column {column!r}, of {_sizes(pools)}."
    rows.ledger.notes.append(note)
    return Pools(f"column {column!r}", _with_empty(pools), rows, column, of_round=of_round)


def _of_table(table: Table, items: Items, log: LogTable) -> Pools:
    if not table.n_rows:
        raise ValueError(f"{table.name} has no rows")
    column, are_lists = _items_column(table)
    names, dated = _keys_of(table, column, are_lists, items, log)
    if are_lists:
        batches = [batch for _, batch in table.batches()]
        runs = _joined(side_by_side(lambda b: _of_lists(b, column, items), batches), table.name)
        heads = table
    else:
        runs, heads = _runs(table, column, [*names, *dated], items)
    keys, key = Keys.of_rows(heads, names)
    keys, key = keys.dated(heads, key, dated, log)
    runs = _merged_by_key(runs, key, len(keys))
    pools = _without_repeats(runs, len(items))

    per = f"one for each {' and '.join(map(repr, names))}" if names else "one for all rounds"
    if keys.versions:
        per += f", from its {dated[0]!r} until the next"
    table.ledger.notes.append(f"The pools in {table.name} are {per}, of {_sizes(pools)}.")
    n_kept = int(pools.counts.sum())
    n_repeats = int(runs.counts.sum()) - n_kept
    if are_lists:
        table.account(table.n_rows)
    if n_repeats or not are_lists:
        repeats = Outcome("name an item that is already in its pool", n_repeats)
        replace(table, is_unnested=are_lists).account(n_kept, [repeats])
    sets = _with_empty(pools)
    return Pools(table.name, sets, table, column, has_lists=are_lists, dated=dated, keys=keys)


def _runs(table: Table, column: str, names: list[str], items: Items) -> tuple[ItemSets, Table]:
    """Return the items of each run of rows that agree in `names`, and the first row of each.

    The rows of one pool usually lie together, so only those first rows need to be looked up.
    """
    check_held(f"The pools in {table.name}", 4 * table.n_rows)
    item = items.find(table, column).astype(np.int32, copy=False)
    table.refuse(item < 0, [column], items.lacking)
    is_head = table.over_parts(lambda part: _starts_a_run(part, names))
    return ItemSets.of(np.append(np.flatnonzero(is_head), len(item)), item), table.filter(is_head)


def _merged_by_key(runs: ItemSets, key: np.ndarray, n_keys: int) -> ItemSets:
    """Return one set for each key, with the items of all of its runs."""
    is_first = changes(key)  # A pool may lie across two parts.
    runs = ItemSets.of(np.append(runs.start[is_first], len(runs.items)), runs.items)
    members, starts = group(key[is_first], n_keys)
    runs = runs.take(members)
    if len(runs) > n_keys:
        return ItemSets.of(np.append(0, runs.counts.cumsum())[starts], runs.packed().items)
    return runs


def _keys_of(
    table: Table, column: str, are_lists: bool, items: Items, log: LogTable
) -> tuple[list[str], list[str]]:
    """Return the key columns, and that of the time from which each pool holds, if there is one."""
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
    """Return the item id or else the table's only column of lists, and whether it holds lists."""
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
    items = np.concatenate([part.items for part in parts])
    return ItemSets.of(np.append(0, counts.cumsum()), items)


def _without_repeats(sets: ItemSets, n_items: int) -> ItemSets:
    """Return each set's distinct items in ascending order. A writeable array is sorted in place."""
    items = sets.items if sets.items.flags.writeable else sets.items.copy()
    stop = sets.stop.copy()

    def sort(rows: slice) -> None:
        block = sets.take(rows).packed()
        entries = np.ones(len(block.items), bool), block.items, np.append(0, block.stop)
        matrix = sparse.csr_matrix(entries, (len(block), n_items))
        if not matrix.has_canonical_format:
            matrix.sum_duplicates()
            stop[rows] = sets.start[rows] + np.diff(matrix.indptr)
            items[ragged.entries(sets.start[rows], stop[rows])[1]] = matrix.indices

    for_blocks(len(sets), SORTED_AT_ONCE * len(sets) // max(1, len(items)), sort)
    return ItemSets(sets.start, stop, items)


def _with_empty(sets: ItemSets) -> ItemSets:
    return ItemSets(np.append(sets.start, 0), np.append(sets.stop, 0), sets.items)


def _sizes(sets: ItemSets) -> str:
    low, high = sets.counts.min(), sets.counts.max()
    return f"{low:,} items" if low == high else f"{low:,} to {high:,} items"


def _hashes(sets: ItemSets) -> np.ndarray:
    """Return a hash of each set that does not depend on the order of its items."""
    of_item = uniforms(np.arange(sets.items.max(initial=0) + 1), 0, "pools").view(np.uint64)
    totals = np.zeros(len(sets.items) + 1, np.uint64)
    np.cumsum(of_item[sets.items], out=totals[1:])
    return totals[sets.stop] - totals[sets.start]
