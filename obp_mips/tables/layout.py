"""Chunks of the log, checked and turned into rounds."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from ..checks import MAX_MAGNITUDE, MIN_PROBABILITY
from ..log import Log
from ..log.covariates import labels
from .faults import TOO_LARGE, Faults
from .items import Items
from .labels import as_id, as_text, hashed
from .numbers import EXACT_INTEGERS, as_numbers, numbers_and_words
from .policy import TablePolicy
from .read.part import Chunk
from .roles import Roles, decode_rounds
from .users import Users
from .vectors import as_vectors


@dataclass(frozen=True)
class Layout:
    """The log's columns, and the tables that they refer to."""

    roles: Roles
    context: Mapping[str, int]  # Each column's length if it holds vectors, and otherwise 0.
    items: Items
    logging: TablePolicy | None
    targets: Mapping[str, TablePolicy]
    users: Users | None = None
    categorical: frozenset[str] = frozenset()  # Of the context and the position.
    factors: Sequence[tuple[TablePolicy, np.ndarray]] = ()  # Further context, by a policy's key.

    @property
    def policies(self) -> list[TablePolicy]:
        return [*filter(None, [self.logging]), *self.targets.values()]

    @property
    def _wanted(self) -> list[str]:
        named = [
            *self.roles.columns,
            *self.context,
            *(n for p in self.policies for n in p.keys.names),
        ]
        return list(dict.fromkeys(named))

    @property
    def columns(self) -> list[str]:
        """Those to read from the log."""
        return self.users.needed(self._wanted) if self.users else self._wanted

    @property
    def context_names(self) -> list[str]:
        """The table's column behind each column of the rounds' context."""
        names = [name for name, length in self.context.items() for _ in range(length or 1)]
        return names + [policy.name for policy, table in self.factors for _ in table.T]

    def decode(self, chunk: Chunk, first: int, faults: Faults) -> Log | None:
        """The chunk's rounds, numbered from `first`, or None once `faults` holds anything."""
        chunk = self.users.join(chunk, self._wanted, faults) if self.users else chunk
        roles, keyed = self.roles, (name for policy in self.policies for name in policy.keys.names)
        named = [roles.action, roles.cluster, roles.request, *roles.by, *self.categorical, *keyed]
        faults.check_ids(chunk, filter(None, named))
        action = self.items.ids.find(chunk.columns[roles.action])
        faults.note(chunk, action < 0, [roles.action], self.items.lacking)
        own = decode_rounds(roles, chunk, first, faults)

        keys: dict[Hashable, np.ndarray] = {
            policy.token: self.row(policy, chunk, faults)
            for policy in self.policies
            if policy.keys.names or policy.first_slot is not None
        }
        if (logging := self.logging) is not None and logging.has_zeros:
            key = keys.get(logging.token, np.zeros(len(chunk), np.int32))
            known, impossible = (action >= 0) & (key >= 0), np.zeros(len(chunk), bool)
            impossible[known] = logging.rows(key[known], action[known]).logged < MIN_PROBABILITY
            what = f"an item that the logging policy {logging.name} never shows there"
            what += " (is its `top_k` or `epsilon` missing?)" * (logging.lists is not None)
            faults.note(chunk, impossible, [*logging.keys.names, roles.action], what)
        context, words = self.context_of(chunk, keys, faults)
        if faults:
            return None
        position = None if roles.position is None else labels(*self._cells(chunk, roles.position))
        own |= {"context": context, "words": words, "position": position, "keys": keys}
        number = range(first, first + len(chunk))
        return Log(action=action, n_actions=len(self.items), number=number, **own)

    def row(
        self, policy: TablePolicy, chunk: Chunk, faults: Faults, any_slot: bool = False
    ) -> np.ndarray:
        """The row of the policy that applies in each round, or a negative number."""
        key = policy.keys.find(chunk.columns, len(chunk))
        lacking = "policy" if policy.lists is None else "vector" if policy.towers else "list"
        faults.note(chunk, key < 0, policy.keys.names, f"no {lacking} in {policy.name}")
        position = self.roles.position
        if any_slot:
            return key * policy.n_slots
        if policy.first_slot is None or policy.lists is None or position is None:
            return key
        slot = (
            as_numbers(chunk.columns[position], chunk.decimal).astype(np.int64) - policy.first_slot
        )
        beyond = (key >= 0) & (slot >= policy.lists.starts[key + 1] - policy.lists.starts[key])
        what = f"a slot beyond the end of its list in {policy.name}"
        faults.note(chunk, beyond, [*policy.keys.names, position], what)
        return key.astype(np.int64) * policy.n_slots + slot

    def context_of(
        self, chunk: Chunk, keys: Mapping[Hashable, np.ndarray], faults: Faults
    ) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        context, words, j = np.empty((len(chunk), len(self.context_names))), {}, 0
        for name, length in self.context.items():
            if length:
                context[:, j : j + length], bad = as_vectors(chunk.columns[name], length)
                faults.note(chunk, bad, [name], f"a cell that is not a vector of {length} numbers")
            else:
                numbers, words[j] = self._cells(chunk, name)
                context[:, j] = numbers
                if _reaches(numbers, MAX_MAGNITUDE):
                    faults.note(chunk, np.abs(numbers) > MAX_MAGNITUDE, [name], TOO_LARGE)
            j += length or 1
        for policy, table in self.factors:
            context[:, j : j + table.shape[1]] = table[keys[policy.token] // policy.n_slots]
            j += table.shape[1]
        return context if j else None, words

    def _cells(self, chunk: Chunk, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each cell as a number, or as NaN and the hash of its word. A long integer is both."""
        column = chunk.columns[name]
        if name in self.categorical:
            return np.full(len(chunk), np.nan), hashed(as_text(column)).view(np.int64)
        numbers, words = numbers_and_words(column, chunk.decimal)
        if _reaches(numbers, EXACT_INTEGERS):
            words = pc.if_else(np.abs(numbers) >= EXACT_INTEGERS, as_id(column), words)
        return numbers, hashed(words).view(np.int64)


def _reaches(numbers: np.ndarray, size: float) -> bool:
    """NaN does not."""
    return bool(np.fmax.reduce(numbers) >= size or np.fmin.reduce(numbers) <= -size)
