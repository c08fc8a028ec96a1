"""`pool`: the items that retrieval handed to the ranker, from a table or the log itself."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..checks import some
from ..numerics.categories import group, representatives
from ..numerics.threads import kernel
from ..numerics.timeline import changes
from ..policies.offer import ItemSets
from .faults import Faults
from .items import Items
from .key_columns import ITEM, key_columns
from .keys import Keys
from .labels import as_text, is_text, joined, mask
from .list_rows import lists_in
from .log_view import TIME_NAMES, LogView
from .nested import RANK, SCORE
from .policy import PROBABILITY, ignored_note
from .read.header import normal
from .read.limits import check_held
from .read.part import Chunk
from .read.sources import Reader
from .read.table import UNUSED, Table
from .vectors import as_lists
from .versions import VALID_FROM, version_column, with_versions


@dataclass(frozen=True)
class Pools:
    """A round finds its pool by the `keys` or, if the pools are in the log, in `of_round`."""

    name: str
    sets: ItemSets
    notes: tuple[str, ...]
    keys: Keys = field(default_factory=lambda: Keys.of({}))
    of_round: np.ndarray | None = None


def read_pools(
    source: Any, action: str, reader: Reader, items: Items, log: LogView, rows: Table
) -> Pools:
    """`rows` is the log with its lists whole."""
    if isinstance(source, str) and source in rows.header and not os.path.isfile(source):
        return _of_column(rows.header.spelling(source), items, log, rows)
    if isinstance(source, str) and source.isidentifier() and not os.path.exists(source):
        raise ValueError(f"`pool` must be a table or a column, but {rows.header.lacks(source)}")
    return _of_table(reader.open(source, "pool", [action, *rows.header.names]), items, log)


def _numbers(chunk: Chunk, column: str, are_lists: bool, items: Items) -> tuple[ItemSets, Faults]:
    """Each row's items, with any repeats. An empty cell in a list is padding."""
    ids, faults, starts = chunk.columns[column], Faults(), np.arange(len(chunk) + 1)
    if are_lists:
        lists = lists_in(ids)
        starts = np.append(0, pc.list_value_length(lists).fill_null(0).to_numpy().cumsum())
        if (ids := lists.flatten()).null_count:
            starts, ids = np.append(0, mask(ids.is_valid()).cumsum())[starts], ids.drop_null()
    else:
        faults.check_ids(chunk, [column])
    numbers = items.ids.find(ids).astype(np.int32, copy=False)
    if numbers.min(initial=0) < 0:
        (lost,), is_bad = np.nonzero(numbers < 0), np.zeros(len(chunk), bool)
        is_bad[starts.searchsorted(lost, "right") - 1] = True
        first = pa.repeat(ids[lost[0]], len(chunk))
        faults.note(replace(chunk, columns={column: first}), is_bad, [column], items.lacking)
    return ItemSets.of(starts, np.maximum(numbers, 0)), faults


def _of_column(column: str, items: Items, log: LogView, rows: Table) -> Pools:
    """Equal pools, such as those of one request's slots, are kept once."""
    action, has_lists = log.roles.action, log.roles.place is not None
    rows.use({column: "pool"})

    def of_chunk(chunk: Chunk, _: int) -> tuple[ItemSets, np.ndarray, np.ndarray, Faults]:
        sets, faults = _numbers(chunk, column, True, items)
        own, hashes = pd.factorize(_hashes(sets.start, sets.stop, sets.items))
        kept = _distinct(sets.take(representatives(own, len(hashes))), len(items))
        if has_lists:
            lengths = pc.list_value_length(lists_in(chunk.columns[action])).fill_null(0)
            own = np.repeat(own, lengths.to_numpy())
        return kept, hashes, own.astype(np.int32), faults

    parts = rows.each([column, *[action] * has_lists], of_chunk)
    if not parts:
        raise ValueError(f"{rows.name} has no rows")
    sets, hashes, own, faults = map(list, zip(*parts, strict=True))
    sum(faults, Faults()).raise_any()
    number, distinct = pd.factorize(np.concatenate(hashes))
    firsts = np.cumsum([0, *map(len, hashes)])
    of_round = np.concatenate(
        [number[first + o].astype(np.int32) for first, o in zip(firsts, own, strict=False)]
    )
    del parts
    pools = _joined(sets, rows.name).take(representatives(number, len(distinct)))
    note = f"Each round's pool is its list in column {column!r}, of {_sizes(pools)}."
    return Pools(f"column {column!r}", _with_none(pools), (note,), of_round=of_round)


def _of_table(table: Table, items: Items, log: LogView) -> Pools:
    column, are_lists = _items_column(table)
    of_item = {*map(normal, filter(None, [RANK, SCORE, PROBABILITY, log.position]))}
    used = {n: UNUSED for n in table.header.names if normal(n) in of_item}
    used |= {column: "items" if are_lists else ITEM}
    names, others = key_columns(table, log, used, items.described)
    others += version_column(table, log)
    if (request := normal(log.roles.request or "")) in map(normal, names):  # It settles the pool.
        table.use(dict.fromkeys([*names, *others], UNUSED) | {request: "key"})
        names, others = [name for name in names if normal(name) == request], []
    dated = [name for name in others if normal(name) in map(normal, (VALID_FROM, *TIME_NAMES))][:1]
    others = [n for n in others if n not in dated and normal(n) not in of_item]
    table.use(dict.fromkeys(dated, "version"))
    if others and not names and not dated:
        raise ValueError(
            f"`pool` must share a key column with the log, but {table.name} has {some(others)}, "
            "which the log lacks. Rename it, or drop it for one pool in all rounds"
        )

    def of_chunk(chunk: Chunk, _: int) -> tuple[ItemSets, list[pa.Array], np.ndarray, Faults]:
        """The rows of one pool usually lie together, so only each run's keys are kept."""
        sets, faults = _numbers(chunk, column, are_lists, items)
        is_first = np.arange(len(chunk)) == 0
        for cells in (chunk.columns[name] for name in [*names, *dated]):
            cells = cells if pa.types.is_primitive(cells.type) or is_text(cells) else as_text(cells)
            is_first[1:] |= ~mask(pc.equal(cells[1:], cells[:-1]))
        heads, first = chunk.filter(is_first), np.flatnonzero(is_first)
        faults.check_ids(heads, names)
        for name in names:
            faults.note(heads, mask(as_text(heads.columns[name]).is_null()), [name], "no key")
        runs = ItemSets.of(np.append(sets.start[first], len(sets.items)), sets.items)
        return runs, [heads.columns[n] for n in names], np.diff(first, append=len(chunk)), faults

    if not (parts := table.each([column, *names, *dated], of_chunk)):
        raise ValueError(f"{table.name} has no rows")
    sets, heads, lengths, faults = map(list, zip(*parts, strict=True))
    del parts
    sum(faults, Faults()).raise_any()
    runs, n_rows = _joined(sets, table.name), np.concatenate(lengths)
    cells = {name: joined([own[j] for own in heads]) for j, name in enumerate(names)}
    keys = Keys.of(cells, table.is_label)
    key = keys.find(cells, len(runs))
    if dated:
        keys, key = with_versions(table, keys, np.repeat(key, n_rows), log, dated[0])
        key = key[n_rows.cumsum() - n_rows]
    pools = _by_key(runs, key, len(keys), len(items))
    per = f"one for each {' and '.join(map(repr, names))}" if names else "one for all rounds"
    per += f", from its {dated[0]!r} until the next" if keys.versions else ""
    notes = [f"The pools in {table.name} are {per}, of {_sizes(pools)}."]
    if n_repeats := len(runs.items) - pools.counts.sum():
        notes.append(
            f"In {table.name}, {n_repeats:,} items were already in their pool, and count once."
        )
    return Pools(table.name, _with_none(pools), (*notes, *ignored_note(table.name, others)), keys)


def _items_column(table: Table) -> tuple[str, bool]:
    """The item id or, failing that, the one column of lists; and whether it holds lists."""
    has_id = table.id in table.header
    names = [table.id] if has_id else list(table.header.names)
    chunk = next(table.chunks(names), None) if names else None
    lists = [n for n in names if chunk and _has_lists(chunk.columns[n][:100], not has_id)]
    if not has_id and len(lists) != 1:
        raise ValueError(f"{table.header.lacks(table.id)}. A pool needs it, or one column of lists")
    return (table.id, bool(lists)) if has_id else (lists[0], True)


def _has_lists(cells: pa.Array, may_have_bars: bool) -> bool:
    """An item's own id may hold a bar."""
    has_bars = may_have_bars and is_text(cells) and pc.any(pc.match_substring(cells, "|")).as_py()
    return bool(has_bars) or as_lists(cells) is not None


def _joined(parts: list[ItemSets], name: str) -> ItemSets:
    """Each part is let go once it is copied."""
    counts = np.concatenate([part.counts for part in parts])
    check_held(f"The pools in {name}", 4 * int(counts.sum()))
    items, first = np.empty(counts.sum(), np.int32), 0
    while parts:
        own = parts.pop(0).items
        items[first : first + len(own)], first = own, first + len(own)
    return ItemSets.of(np.append(0, counts.cumsum()), items)


def _by_key(runs: ItemSets, key: np.ndarray, n_keys: int, n_items: int) -> ItemSets:
    is_first = changes(key)  # A pool may lie across two chunks.
    runs = ItemSets.of(np.append(runs.start[is_first], len(runs.items)), runs.items)
    members, starts = group(key[is_first], n_keys)
    runs = runs.take(members)
    if len(runs) > n_keys:
        runs = ItemSets.of(np.append(0, runs.counts.cumsum())[starts], runs.packed().items)
    return ItemSets(
        runs.start, _drop_repeats(runs.start, runs.stop, runs.items, n_items), runs.items
    )


def _distinct(sets: ItemSets, n_items: int) -> ItemSets:
    """One after another, and without repeats."""
    return replace(sets, stop=_drop_repeats(sets.start, sets.stop, sets.items, n_items)).packed()


def _with_none(sets: ItemSets) -> ItemSets:
    """The last pool is empty, for the rounds that have none."""
    return ItemSets(np.append(sets.start, 0), np.append(sets.stop, 0), sets.items)


def _sizes(sets: ItemSets) -> str:
    low, high = sets.counts.min(), sets.counts.max()
    return f"{low:,} items" if low == high else f"{low:,} to {high:,} items"


@kernel
def _drop_repeats(
    start: np.ndarray, stop: np.ndarray, items: np.ndarray, n_items: int
) -> np.ndarray:
    """In place. Returns each set's new `stop`."""
    is_seen, ends = np.zeros(n_items, np.bool_), start.copy()
    for i in range(len(start)):
        for place in range(start[i], stop[i]):
            item = items[place]
            if not is_seen[item]:
                is_seen[item], items[ends[i]] = True, item
                ends[i] += 1
        for place in range(start[i], ends[i]):
            is_seen[items[place]] = False
    return ends


@kernel
def _hashes(start: np.ndarray, stop: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Of each set, in whatever order it is."""
    out = np.zeros(len(start), np.uint64)
    for i in range(len(start)):
        total = np.uint64(0)
        for item in items[start[i] : stop[i]]:
            z = np.uint64(item + 1) * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            total += z ^ (z >> np.uint64(31))
        out[i] = total
    return out
