"""Whom a learned policy serves: the key columns that settle a round's context, and their values."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from .faults import Faults
from .keys import distinct_rows
from .labels import as_text, joined, mask
from .layout import Layout
from .read.frames import Frame
from .read.header import normal
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .roles import user_hashes

WRITTEN = ("rank", "score", "vector", "probability")

Context = tuple[np.ndarray, dict[int, np.ndarray]]  # See `Coding`.


@dataclass(frozen=True)
class Audience:
    """The keys are those of the users' table, and any context that is in the log itself."""

    log: Table
    layout: Layout

    def __post_init__(self) -> None:
        for name in (name for name in self.keys if self.layout.context.get(name)):
            raise ValueError(
                f"To learn from the vectors in {name!r}, pass them in `users`, under a user's id"
            )
        for name in (name for name in self.keys if normal(name) in WRITTEN):
            raise ValueError(
                f"A key or context column must not be named {name!r}, as a column of the learned "
                "policy's tables is. Rename it"
            )

    @cached_property
    def keys(self) -> list[str]:
        layout = self.layout
        names = [*layout.context, *(name for p, _ in layout.factors for name in p.keys.names)]
        own = layout.users.needed(names) if layout.users else names
        return list(dict.fromkeys(map(self.log.header.spelling, [*own, *layout.named_user])))

    @property
    def knows_users(self) -> bool:
        user = self.layout.roles.user
        return bool(user) and set(map(normal, user or ())) <= set(map(normal, self.keys))

    def hashes(self, keys: pa.Table) -> np.ndarray | None:
        """Each row's user, as a log has it."""
        if not self.knows_users:
            return None
        names = tuple(map(self.log.header.spelling, self.layout.roles.user or ()))
        return user_hashes(next(Frame("users", keys, 0).chunks(list(names))), names)

    def everyone(self) -> pa.Table:
        """The users' table if it settles the context, and otherwise each key that is in the log."""
        users = self.layout.users
        if users and len(users.keys.names) == len(self.keys):
            return pa.table(list(users.key_columns), self.keys)
        distinct, faults, n_bytes = [], Faults(), 0
        for chunk in self.log.chunks(self.keys) if self.keys else ():
            for name, column in chunk.columns.items():
                what = "an empty cell, which cannot be a learned policy's key (fill it in)"
                faults.note(chunk, mask(as_text(column).is_null()), [name], what)
            distinct.append(distinct_rows(pa.table(chunk.columns)))
            check_held(self.log.name, n_bytes := n_bytes + distinct[-1].nbytes)
        faults.raise_any()
        columns = {n: joined([c for t in distinct for c in t[n].chunks]) for n in self.keys}
        return distinct_rows(pa.table(columns)) if columns else pa.table({})

    def contexts(self, keys: pa.Table) -> Context:
        """A table that has all of the context is not looked up in the users' table."""
        if not self.layout.context_names:
            return np.empty((len(keys) if self.keys else 1, 0)), {}
        layout, faults, frame = self.layout, Faults(), Frame("users", keys, 0)
        chunk = next(frame.chunks(keys.column_names))
        chunk = replace(chunk, columns=dict(self._renamed(chunk, frame)))
        if layout.users and not set(layout.context) <= set(chunk.columns):
            chunk = layout.users.join(chunk, list(layout.context), faults)
        rows: dict[Hashable, np.ndarray] = {
            p.token: layout.asking.row(p, chunk, p.find(chunk), faults, True)
            for p, _ in layout.factors
        }
        context, words = layout.context_of(chunk, rows, faults)
        faults.raise_any()
        return np.asarray(context), words

    def needed_of(self, table: Table) -> Sequence[str]:
        """The columns to read of a table of users, who may be new if it describes them."""
        own = [name for name in self.layout.context if name not in self.keys]
        is_described = any(name in table.header for name in own)
        return [*self.keys, *(own if is_described else ())]

    def _renamed(self, chunk: Chunk, frame: Frame) -> Iterator[tuple[str, pa.Array]]:
        layout = self.layout
        names = [*layout.context, *(name for p, _ in layout.factors for name in p.keys.names)]
        for name in [*names, *(layout.users.keys.names if layout.users else ())]:
            if name in frame.header:
                yield name, chunk.columns[frame.header.spelling(name)]
