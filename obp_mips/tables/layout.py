"""Chunks of the log, checked and turned into rounds."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc

from ..checks import MAX_MAGNITUDE, MIN_PROBABILITY
from ..log import Log
from ..log.covariates import labels
from ..numerics.sampling import as_integers
from .faults import TOO_LARGE, Faults
from .items import Items
from .keys import NO_VERSION
from .labels import as_id, as_text, hashed
from .numbers import EXACT_INTEGERS, as_numbers, numbers_and_words
from .policy import TablePolicy
from .read.part import Chunk
from .roles import Roles, decode_rounds
from .span import Omitted, Span
from .users import Users
from .vectors import as_vectors


@dataclass
class _Rounds:
    """The rows of a chunk that are still in, with what is known of them so far."""

    chunk: Chunk
    number: range | np.ndarray
    time: np.ndarray | None = None
    keys: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def keep(self, kept: np.ndarray) -> bool:
        """Whether any are left."""
        if not kept.all():
            self.chunk, self.number = self.chunk.filter(kept), as_integers(self.number)[kept]
            self.time = None if self.time is None else self.time[kept]
            self.keys = {token: key[kept] for token, key in self.keys.items()}
        return len(self.number) > 0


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
    span: Span | None = None
    only_teaches: bool = False

    @property
    def policies(self) -> list[TablePolicy]:
        return [*filter(None, [self.logging]), *self.targets.values()]

    @property
    def _wanted(self) -> list[str]:
        named = [
            *self.roles.columns,
            *self.context,
            *(n for p in self.policies for n in p.columns),
            *([self.span.clock.column] if self.span else ()),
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

    @property
    def earlier(self) -> Layout | None:
        """For the rounds that only teach the models, if there are any. No policy is asked."""
        if self.span is None or self.span.earlier is None:
            return None
        targets = {str(i): policy for i, (policy, _) in enumerate(self.factors)}
        roles, span = replace(self.roles, propensity=None), self.span.earlier
        return replace(
            self, roles=roles, logging=None, targets=targets, span=span, only_teaches=True
        )

    def decode(self, chunk: Chunk, first: int, faults: Faults, omitted: Omitted) -> Log | None:
        """The chunk's rounds, numbered from `first`. None if it has none, or after a fault."""
        rounds = _Rounds(chunk, range(first, first + len(chunk)))
        if self.span is not None:
            rounds.time, kept = self.span.read(chunk, faults, omitted)
            if not rounds.keep(kept):
                return None
        if self.users:
            rounds.chunk = self.users.join(rounds.chunk, self._wanted, faults)
        if not self._find_keys(rounds, omitted):
            return None
        chunk, roles, keyed = (
            rounds.chunk,
            self.roles,
            (n for p in self.policies for n in p.columns),
        )
        named = [roles.action, roles.cluster, roles.request, *roles.by, *self.categorical, *keyed]
        faults.check_ids(chunk, filter(None, named))
        action = self.items.ids.find(chunk.columns[roles.action])
        faults.note(chunk, action < 0, [roles.action], self.items.lacking)
        own = decode_rounds(roles, chunk, rounds.number, faults)

        keys: dict[Hashable, np.ndarray] = {}
        for policy in self.policies:
            keys |= self._served(policy, rounds, action, faults)
        context, words = self.context_of(chunk, keys, faults)
        if faults:
            return None
        position = None if roles.position is None else labels(*self._cells(chunk, roles.position))
        own |= {"context": context, "words": words, "position": position, "keys": keys}
        return Log(
            action=action, n_actions=len(self.items), number=rounds.number, time=rounds.time, **own
        )

    def _find_keys(self, rounds: _Rounds, omitted: Omitted) -> bool:
        """A round for which some policy has no version yet is left out for them all."""
        chunk, kept = rounds.chunk, np.ones(len(rounds.chunk), bool)
        for policy in self.policies:
            key = rounds.keys[policy.token] = policy.keys.find(
                chunk.columns, len(chunk), rounds.time
            )
            if policy.keys.versions is not None or self.only_teaches:
                why = f"have a key with no version in {policy.name} at their time"
                omitted.drop(kept, key < 0 if self.only_teaches else key == NO_VERSION, why)
        return rounds.keep(kept)

    def _served(
        self, policy: TablePolicy, rounds: _Rounds, action: np.ndarray, faults: Faults
    ) -> dict[Hashable, np.ndarray]:
        """A policy's entries in the log's `keys`."""
        chunk, names, key = rounds.chunk, policy.keys.names, rounds.keys[policy.token]
        row, past = self.row(policy, chunk, key, faults, self.only_teaches), None
        is_served = key >= 0
        if policy.history is not None and not self.only_teaches:
            past = policy.history.past(chunk, rounds.time)
            is_served[is_served] = ~policy.runs_out(row[is_served], past[is_served])
            what = f"too few items left in {policy.name} after `skip` (pass longer lists)"
            faults.note(chunk, (key >= 0) & ~is_served, names or policy.columns, what)
        if policy is self.logging and policy.has_zeros:
            known, impossible = is_served & (action >= 0), np.zeros(len(chunk), bool)
            impossible[known] = policy.logged(row, action, past, known) < MIN_PROBABILITY
            what = f"an item that the logging policy {policy.name} never shows there"
            what += " (is its `top_k` or `epsilon` missing?)" * (policy.lists is not None)
            what += " (did it not `skip` that item?)" * (past is not None)
            faults.note(chunk, impossible, [*names, self.roles.action], what)
        is_keyed = len(policy.keys) > 1 or names or policy.first_slot is not None
        own: dict[Hashable, np.ndarray] = {policy.token: row} if is_keyed else {}
        return own if past is None else own | {(policy.token, "past"): past}

    def row(
        self, policy: TablePolicy, chunk: Chunk, key: np.ndarray, faults: Faults, any_slot: bool
    ) -> np.ndarray:
        """The row of the policy that applies in each round, or a negative number."""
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
