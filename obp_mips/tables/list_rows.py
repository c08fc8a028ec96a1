"""A log with one row per request, whose items and rewards are lists: read as a row per slot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .faults import Faults
from .labels import as_text, combined, id_hashes, is_text
from .numbers import as_numbers
from .read.derived import derived
from .read.header import Header, normal
from .read.part import Chunk, Part
from .read.table import Table
from .roles import Roles
from .vectors import as_lists

POSITION = "position"
PLACE = "(place in the list)"


def has_list_rows(table: Table, roles: Roles) -> bool:
    """By the rewards, since an id may have brackets or bars of its own; or by the ids' type."""
    names = [roles.action, *roles.rewards[:1]]
    may_be = table.parts[0].may_hold_lists(names[-1])
    if (chunk := next(table.chunks(names), None) if may_be else None) is None:
        return False
    items, last = (chunk.columns[name][:100] for name in (names[0], names[-1]))
    is_ids = is_text(last) and np.isnan(as_numbers(last, chunk.decimal)).all()
    return bool(_has_lists(last) or ((is_ids or not is_text(items)) and _has_lists(items)))


def _has_lists(cells: pa.Array) -> bool:
    has_bars = is_text(cells) and pc.any(pc.match_substring(cells, "|")).as_py()
    return bool(has_bars or as_lists(cells))


def holds_ids(table: Table, roles: Roles) -> tuple[str, ...]:
    """The rewards whose lists are mostly shorter than the items', and made of those."""
    chunk, found = next(table.chunks([roles.action, *roles.rewards])), []
    shown = lists_in(chunk.columns[roles.action][:10_000])
    for name in roles.rewards:
        own = lists_in(chunk.columns[name][:10_000])
        is_shown = np.isin(_entries(own), _entries(shown))
        if np.mean(_lengths(own) < _lengths(shown)) > 0.5 and is_shown.sum() >= 0.5 * len(is_shown):
            found.append(name)
    return tuple(found)


def _lengths(lists: pa.Array) -> np.ndarray:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _entries(lists: pa.Array) -> np.ndarray:
    """A hash of each, with its row."""
    row = np.repeat(np.arange(1, len(lists) + 1, dtype=np.uint64), _lengths(lists))
    return combined([row, id_hashes(lists.flatten())])


def by_slot(table: Table, roles: Roles, first_slot: int) -> tuple[Table, Roles]:
    """If the log has no position, its slots count from `first_slot`."""
    roles = replace(roles, position=roles.position or POSITION, place=PLACE)
    return replace(table, parts=[Slots(part, roles, first_slot) for part in table.parts]), roles


class Slots(Part):
    """Any other column is repeated for each slot, so a list there stays a vector."""

    def __init__(self, part: Part, roles: Roles, first_slot: int) -> None:
        assert roles.position is not None
        self._part, self._roles, self._first_slot = part, roles, first_slot
        added = [PLACE, *([] if roles.position in part.header else [roles.position])]
        self._added = set(map(normal, added))
        self._listed = set(map(normal, [*roles.of_the_round, roles.position]))
        self._listed -= {normal(roles.sample_weight or "")}
        super().__init__(
            Header(part.name, part.header.names, [*part.header.unlisted, *added]), None
        )

    def _stored(self, names: Sequence[str]) -> list[str]:
        return list(
            dict.fromkeys([self._roles.action, *(n for n in names if normal(n) not in self._added)])
        )

    def split(self, names: Sequence[str]) -> Sequence[Part]:
        make = partial(Slots, roles=self._roles, first_slot=self._first_slot)
        return [derived(part, make) for part in self._part.split(self._stored(names))]

    def place(self, row: int) -> str:
        return f"slot {row + 1:,} of those in {self.name}, from row {self._part.first_row + 1:,}"

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        start, action = 0, self._roles.action
        for chunk in self._part.chunks(self._stored(names)):
            own = [name for name in chunk.columns if normal(name) in self._listed]
            lists, faults = {name: lists_in(chunk.columns[name]) for name in own}, Faults()
            for name in lists.keys() & self._roles.id_lists:
                lists[name] = _flags(lists[name], lists[action], chunk, name, faults)
            lengths = {name: _lengths(cells) for name, cells in lists.items()}
            for name, length in lengths.items():
                what = f"no list with an entry for each item in {action!r}"
                faults.note(chunk, length != lengths[action], [name], what)
            faults.raise_any()
            sizes = lengths[action]
            parent = np.repeat(np.arange(len(chunk)), sizes)
            place = np.arange(len(parent)) - (sizes.cumsum() - sizes)[parent]
            columns = {}
            for name in names:
                if normal(name) in self._added:
                    columns[name] = pa.array(place + self._first_slot * (name != PLACE))
                elif name in lists:
                    columns[name] = self.plain(lists[name].flatten(), name)
                else:
                    columns[name] = chunk.columns[name].take(parent)
            notes = chunk.notes + (f"{self.name} has empty lists, which do not count.",) * (
                0 in sizes
            )
            lines = None if chunk.lines is None else chunk.lines[parent]
            if len(parent):
                rows = chunk.start + parent if chunk.rows is None else chunk.rows[parent]
                yield Chunk(chunk.part, columns, start, ".", lines, notes, rows)
            start += len(parent)


def _flags(ids: pa.Array, shown: pa.Array, chunk: Chunk, name: str, faults: Faults) -> pa.Array:
    """For each item that was shown, whether it is among its row's `ids`."""
    own, every = pd.Index(_entries(ids)), pd.Index(_entries(shown))
    strays = np.repeat(np.arange(len(ids)), _lengths(ids))[~own.isin(every) & (own != 0)]
    faults.note(chunk, np.isin(np.arange(len(ids)), strays), [name], "an item that was not shown")
    return pa.LargeListArray.from_arrays(np.append(0, _lengths(shown).cumsum()), every.isin(own))


def lists_in(column: pa.Array) -> pa.Array:
    """From lists, or text such as `[1, 2]` or `1|2`. Any other cell is a list of one."""
    if not is_text(column) and (lists := as_lists(column)) is not None:
        return lists
    text = as_text(column)
    text = pc.if_else(pc.match_substring_regex(text, r"^[\[(]\s*[\])]$"), None, text)
    lists = as_lists(text)
    return pc.split_pattern(text, "|") if lists is None else lists
