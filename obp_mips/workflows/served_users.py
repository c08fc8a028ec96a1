"""Whom a learned policy serves: the key columns that settle a round's context, and their values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..numerics.categories import representatives
from ..prepare.decoding import context_of
from ..prepare.inputs import Inputs
from ..prepare.log.keys import Keys
from ..prepare.log.roles import unit_hashes
from ..prepare.log.table import is_among
from ..read.header import normal
from ..read.labels import is_empty
from ..read.spool import Spool
from ..read.table import Part, Table

WRITTEN = ("rank", "score", "vector", "probability")

Context = tuple[np.ndarray, dict[int, np.ndarray]]  # See `Coding`.


@dataclass(frozen=True)
class ServedUsers:
    """The keys are those of the users' table, and any context that is in the log itself."""

    inputs: Inputs

    def __post_init__(self) -> None:
        for name in self.keys:
            if self.inputs.context.get(name):
                raise ValueError(
                    f"To learn from the vectors in {name!r}, pass them in `users`, by a user's id"
                )
            if normal(name) in WRITTEN:
                raise ValueError(
                    f"A key or context column must not be named {name!r}, as a column of the "
                    "learned policy's tables is. Rename it"
                )

    @cached_property
    def keys(self) -> list[str]:
        inputs, log = self.inputs, self.inputs.log
        names = [*inputs.context, *(name for p, _ in inputs.factors for name in p.keys.names)]
        names = [name for name in names if not is_among(name, log.user_columns)]
        names += [*log.user_keys, *log.person]
        return list(dict.fromkeys(map(log.table.header.spelling, names)))

    @property
    def knows_users(self) -> bool:
        user = self.inputs.roles.user or ()
        return bool(user) and all(is_among(name, self.keys) for name in user)

    def hashes(self, keys: pa.Table) -> np.ndarray | None:
        """Return the hash of each row's user, as in `Log.user`, if the keys name the user."""
        if not self.knows_users:
            return None
        return unit_hashes(self._table(keys), self.inputs.roles.user or ())

    def everyone(self) -> pa.Table:
        """The users' table if it settles the context, and otherwise each key that is in the log."""
        users, table = self.inputs.users, self.inputs.log.table
        if users and len(users.keys.names) == len(self.keys):
            return pa.table([users.table.column(name) for name in users.keys.names], self.keys)
        for name in self.keys:
            what = "an empty cell, which cannot be a learned policy's key (fill it in)"
            table.refuse(table.map(name, is_empty), [name], what)
        keys, key = Keys.of_rows(table, self.keys)
        is_first = np.isin(np.arange(table.n_rows), representatives(key, len(keys)))
        return pa.table({name: table.filter(is_first).column(name) for name in self.keys})

    def contexts(self, keys: pa.Table) -> Context:
        """Return each row's context, from the users' table unless `keys` holds all of it."""
        inputs = self.inputs
        if not inputs.context_names:
            return np.empty((len(keys) if self.keys else 1, 0)), {}
        table = self._table(keys)
        if inputs.users and not all(name in table.header for name in inputs.context):
            table = inputs.users.joined(table, Spool())
            inputs.users.check(table)
        found: dict[Hashable, np.ndarray] = {
            p.policy.token: p.checked(table, p.keys.find(table)) for p, _ in inputs.factors
        }
        context, words = context_of(inputs, table, found)
        return np.asarray(context), words

    def needed_of(self, table: Table) -> Sequence[str]:
        """The columns to read of a table of users, who may be new if it describes them."""
        described = [name for name in self.inputs.context if name not in self.keys]
        return [*self.keys, *(described if any(name in table.header for name in described) else ())]

    def _table(self, keys: pa.Table) -> Table:
        columns = {name: keys[name].combine_chunks() for name in keys.column_names}
        return Table("users", [Part.of("users", columns)], labels=self.inputs.log.table.labels)
