"""Chunks of the log, checked and turned into rounds."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from ..checks import MAX_MAGNITUDE
from ..log import Log
from ..log.covariates import labels
from ..numerics.sampling import as_integers
from ..policies import Policy
from ..policies.arms import Arms
from .asking import Asking, Rounds, Sieve
from .counts import Counts, count_in
from .faults import TOO_LARGE, Faults
from .items import Items
from .labels import as_id, as_text, hashed
from .numbers import EXACT_INTEGERS, numbers_and_words
from .policy import TablePolicy
from .read.part import Chunk
from .roles import Roles, decode_rounds
from .sample_weights import SampleWeights, weights_in
from .span import Omitted, Span
from .users import Users
from .vectors import as_vectors, what_is_wrong


@dataclass(frozen=True)
class Layout:
    """The log's columns, and the tables that they refer to."""

    context: Mapping[str, int]  # Each column's length if it holds vectors, and otherwise 0.
    items: Items
    asking: Asking
    users: Users | None = None
    categorical: frozenset[str] = frozenset()  # Of the context and the position.
    factors: Sequence[tuple[TablePolicy, np.ndarray]] = ()  # Further context, by a policy's key.
    span: Span | None = None
    counts: Counts | None = None
    weights: SampleWeights | None = None
    last_slots: np.ndarray | None = None  # By the round's number.
    only_teaches: bool = False
    named_user: tuple[str, ...] = ()  # The column that was passed as `users`.
    n_repeats: int = 0  # The rows that were delivered twice, and are no longer in the table.

    @property
    def roles(self) -> Roles:
        return self.asking.roles

    @property
    def logging(self) -> TablePolicy | None:
        return self.asking.logging

    @property
    def stated(self) -> Policy | None:
        """The logging policy, with all of its arms."""
        return (
            Arms(tuple(self.asking.loggers), len(self.items)) if self.asking.arms else self.logging
        )

    @property
    def targets(self) -> Mapping[str, TablePolicy]:
        return self.asking.targets

    @property
    def _wanted(self) -> list[str]:
        named = [*self.roles.columns, *self.context, *self.asking.columns]
        return list(dict.fromkeys([*named, *([self.span.clock.column] if self.span else ())]))

    @property
    def columns(self) -> list[str]:
        """Those to read from the log."""
        return self.users.needed(self._wanted) if self.users else self._wanted

    @property
    def uses(self) -> dict[str, str]:
        """What each column is taken for. Of two roles, the later is the more telling."""
        roles = self.roles
        named: dict[str, Sequence[str | None]] = {
            "key": [*self.asking.columns, *(self.users.keys.names if self.users else ())],
            "context": list(self.context),
            "segment": roles.by,
            "cluster": [roles.cluster],
            "user": roles.user or (),
            "time": [self.span.clock.column] if self.span else (),
            "slot": [roles.position],
            **{k: [getattr(roles, k)] for k in ("request", "arm", "propensity", "count")},
            "weight": [roles.sample_weight],
            "reward": roles.rewards,
            "item": [roles.action],
        }
        return {name: role for role, names in named.items() for name in names if name}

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
        asking = Asking(replace(self.roles, propensity=None), None, targets, is_checked=True)
        return replace(self, asking=asking, span=self.span.earlier, only_teaches=True)

    def sieved(self, sieve: Sieve) -> Layout:
        return replace(self, asking=replace(self.asking, sieve=sieve))

    def decode(self, chunk: Chunk, first: int, faults: Faults, omitted: Omitted) -> Log | None:
        """The chunk's rounds, numbered from `first`. None if it has none, or after a fault."""
        rounds, asking, roles = (
            Rounds(chunk, range(first, first + len(chunk))),
            self.asking,
            self.roles,
        )
        if self.counts is not None:
            rounds.count = count_in(chunk, self.counts.column, faults)
            if not rounds.keep(rounds.count > 0):
                return None
        if self.weights is not None:
            rounds.count = weights_in(chunk, self.weights.column, faults)
        if self.span is not None:
            rounds.time, kept = self.span.read(rounds.chunk, faults, omitted, rounds.count)
            if not rounds.keep(kept):
                return None
        if self.users:
            rounds.chunk = self.users.join(rounds.chunk, self._wanted, faults)
        if not asking.find_keys(rounds, omitted, self.only_teaches):
            return None
        chunk = rounds.chunk
        named = [roles.action, roles.cluster, roles.request, *roles.by, *self.categorical]
        faults.check_ids(chunk, filter(None, [*named, *asking.columns]))
        action = self.items.ids.find(chunk.columns[roles.action])
        faults.note(chunk, action < 0, [roles.action], self.items.lacking)
        own = decode_rounds(roles, chunk, rounds.number, faults)
        own["arm"] = asking.arms and asking.arms.find(chunk, faults)
        if self.last_slots is not None:
            own["last_slot"] = self.last_slots[as_integers(rounds.number)]
        asking.ask(rounds, faults, self.only_teaches)
        context, words = self.context_of(chunk, rounds.keys, faults)
        if faults:
            return None
        position = None if roles.position is None else labels(*self._cells(chunk, roles.position))
        own |= {"context": context, "words": words, "position": position, "keys": rounds.keys}
        log = Log(
            action=action, n_actions=len(self.items), number=rounds.number, time=rounds.time, **own
        )
        return self._fitting(log, rounds, faults, omitted)

    def _fitting(self, log: Log, rounds: Rounds, faults: Faults, omitted: Omitted) -> Log | None:
        """Without the odd rounds, and with those that each row stands for."""
        asking, kept = self.asking, np.ones(len(log), bool)
        if not asking.is_checked:
            odd = asking.odd(rounds, log, faults, omitted.oddities)
            if asking.sieve.marks:
                log = replace(log, keys={**log.keys, "odd": odd})
            else:
                omitted.drop(kept, odd > 0, "do not fit what was stated", rounds.count)
        if faults or not rounds.keep(kept):
            return None
        log = log if kept.all() else log.take(np.flatnonzero(kept))
        if rounds.count is None:
            return log
        if self.weights is not None:
            return self.weights.weighted(log, rounds.count)
        return self.counts.rounds_of(log, rounds.count) if self.counts else log

    def context_of(
        self, chunk: Chunk, keys: Mapping[Hashable, np.ndarray], faults: Faults
    ) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        context, words, j = np.empty((len(chunk), len(self.context_names))), {}, 0
        for name, length in self.context.items():
            if length:
                context[:, j : j + length], bad = as_vectors(chunk.columns[name], length)
                faults.note(chunk, bad, [name], what_is_wrong(chunk.columns[name], bad, length))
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
