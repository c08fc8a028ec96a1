"""A log with one row per request, whose items and rewards are lists: read as a row per slot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .faults import Faults
from .labels import as_text, is_text
from .read.frames import DaskPartition
from .read.header import Header, normal
from .read.part import Chunk, Part
from .read.table import Table
from .roles import Roles
from .vectors import as_lists

POSITION = "position"
PLACE = "(place in the list)"


def has_list_rows(table: Table, roles: Roles) -> bool:
    """By the rewards, since an id may have brackets or bars of its own; or by the ids' type."""
    names = [roles.action, roles.rewards[0]]
    if not any(table.parts[0].may_hold_lists(name) for name in names[1:]):
        return False
    chunk = next(table.chunks(names), None)
    if chunk is None:
        return False
    items, rewards = (chunk.columns[name][:100] for name in names)
    has_bars = is_text(rewards) and pc.any(pc.match_substring(rewards, "|")).as_py()
    return bool(has_bars or as_lists(rewards) or (not is_text(items) and as_lists(items)))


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
        super().__init__(
            Header(part.name, part.header.names, [*part.header.unlisted, *added]), None
        )

    def _stored(self, names: Sequence[str]) -> list[str]:
        return list(
            dict.fromkeys([self._roles.action, *(n for n in names if normal(n) not in self._added)])
        )

    def split(self, names: Sequence[str]) -> Sequence[Part]:
        found: list[Part] = []
        for part in self._part.split(self._stored(names)):
            if isinstance(part, DaskPartition):
                import dask

                task = dask.delayed(Slots)(part.task, self._roles, self._first_slot)
                found.append(DaskPartition(part.header, task))
            else:
                found.append(Slots(part, self._roles, self._first_slot))
        return found

    def place(self, row: int) -> str:
        return f"slot {row + 1:,} of those in {self.name}, from row {self._part.first_row + 1:,}"

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        start, action = 0, self._roles.action
        for chunk in self._part.chunks(self._stored(names)):
            own = [name for name in chunk.columns if normal(name) in self._listed]
            lists, faults = {name: lists_in(chunk.columns[name]) for name in own}, Faults()
            lengths = {n: pc.list_value_length(c).fill_null(0).to_numpy() for n, c in lists.items()}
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
                yield Chunk(chunk.part, columns, start, ".", lines, notes, chunk.start + parent)
            start += len(parent)


def lists_in(column: pa.Array) -> pa.Array:
    """From lists, or text such as `[1, 2]` or `1|2`. Any other cell is a list of one."""
    if not is_text(column) and (lists := as_lists(column)) is not None:
        return lists
    text = as_text(column)
    text = pc.if_else(pc.match_substring_regex(text, r"^[\[(]\s*[\])]$"), None, text)
    lists = as_lists(text)
    return pc.split_pattern(text, "|") if lists is None else lists
