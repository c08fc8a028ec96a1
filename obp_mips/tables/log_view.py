"""The log before it is decoded."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .faults import Faults
from .keys import Keys
from .labels import as_text, is_text
from .read.header import normal
from .read.part import Chunk
from .read.table import Table
from .roles import Roles, slot_numbers
from .users import Users
from .vectors import vector_length


@dataclass(frozen=True)
class LogView:
    """The log with its users, for the few things that must be known before it is decoded."""

    table: Table
    roles: Roles
    users: Users | None = None

    @property
    def position(self) -> str | None:
        return self.roles.position

    def has(self, name: str) -> bool:
        return name in self.table.header or bool(self.users and name in self.users.header)

    def is_key(self, name: str) -> bool:
        return self.has(name) and normal(name) not in map(normal, self.roles.of_the_round)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Faults of the join are left for the decoding to report."""
        users = self.users
        for chunk in self.table.chunks(users.needed(names) if users else names):
            yield users.join(chunk, names, Faults()) if users else chunk

    def vector_lengths(self, names: Sequence[str]) -> dict[str, int]:
        """From each column's first cells that are not empty."""
        lengths, unseen = dict.fromkeys(names, 0), set(names)
        for chunk in self.chunks(list(lengths)) if names else ():
            for name in list(unseen):
                column = chunk.columns[name]
                if (as_text(column) if is_text(column) else column).null_count < len(column):
                    lengths[name] = vector_length(column)
                    unseen.remove(name)
            if not unseen:
                break
        return lengths

    def uses(self, keys: Keys) -> np.ndarray:
        """Whether each key is in the log."""
        used = np.full(len(keys) + 1, not keys.names)
        for chunk in self.chunks(keys.names) if keys.names else ():
            used[keys.find(chunk.columns, len(chunk))] = True
        used[0] = True  # So that there is some list, even if no logged key has one.
        return used[:-1]

    @cached_property
    def slots(self) -> tuple[int, int]:
        """The first slot's position, and the number of slots."""
        assert self.position is not None
        low, high, faults = 1, 1, Faults()
        for chunk in self.chunks([self.position]):
            found = slot_numbers(chunk, self.position, faults)
            low, high = found.min(initial=low), found.max(initial=high)
        faults.raise_any()
        return int(low), int(high - low + 1)
