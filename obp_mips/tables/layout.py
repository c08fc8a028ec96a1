"""Chunks of the log, checked and turned into rounds."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..log import Log
from ..log.covariates import labels
from .faults import Faults
from .items import Items
from .policy import TablePolicy
from .read.part import Chunk
from .values import as_numbers, as_text, hashed, numbers_and_words
from .vectors import as_vectors


@dataclass(frozen=True)
class Layout:
    """The log's columns, and the tables that they refer to."""

    action: str
    reward: str
    propensity: str | None
    cluster: str | None
    position: str | None
    context: Mapping[str, int]  # Each column's length if it holds vectors, and otherwise 0.
    items: Items
    logging: TablePolicy | None
    targets: Mapping[str, TablePolicy]

    @property
    def columns(self) -> list[str]:
        policies = [*self.targets.values(), *filter(None, [self.logging])]
        keys = [name for policy in policies for name in policy.key_names]
        named = [self.action, self.reward, self.propensity, self.cluster, self.position]
        named += [*self.context, *keys]
        return list(dict.fromkeys(name for name in named if name is not None))

    @property
    def context_names(self) -> list[str]:
        """The table's column behind each column of the rounds' context."""
        return [name for name, length in self.context.items() for _ in range(length or 1)]

    def decode(self, chunk: Chunk, first: int, faults: Faults) -> Log | None:
        """The chunk's rounds, numbered from `first`, or None once `faults` holds anything."""
        columns, decimal = chunk.columns, chunk.decimal
        action = self.items.ids.find(columns[self.action])
        faults.note(
            chunk, action < 0, [self.action], f"an item that is missing from {self.items.name}"
        )
        reward = as_numbers(columns[self.reward], decimal)
        what = "a reward that is missing or is not a finite number"
        faults.note(chunk, ~np.isfinite(reward), [self.reward], what)
        pscore = cluster = None
        if self.propensity is not None:
            pscore = as_numbers(columns[self.propensity], decimal)
            what = "a propensity that is not a number above 0 and at most 1"
            faults.note(chunk, ~((pscore > 0) & (pscore <= 1 + 1e-6)), [self.propensity], what)
        if self.cluster is not None:
            text = as_text(columns[self.cluster])
            missing = text.is_null().to_numpy(zero_copy_only=False)
            faults.note(chunk, missing, [self.cluster], "no value to cluster by")
            cluster = hashed(text)

        keys: dict[Hashable, np.ndarray] = {}
        for policy in (self.logging, *self.targets.values()):
            if policy is not None and policy.keys is not None:
                key = keys[policy.token] = policy.keys.find(chunk)
                faults.note(chunk, key < 0, policy.key_names, f"no policy in {policy.name}")
        if (logging := self.logging) is not None and logging.has_zeros:
            key = keys.get(logging.token, np.zeros(len(chunk), np.int32))
            known, impossible = (action >= 0) & (key >= 0), np.zeros(len(chunk), bool)
            impossible[known] = logging.rows(key[known], action[known]).logged == 0
            what = f"an item that the logging policy {logging.name} never shows there"
            faults.note(chunk, impossible, [*logging.key_names, self.action], what)
        context, words = self._context(chunk, faults)
        if faults:
            return None
        position = (
            None if self.position is None else labels(*_cells(columns[self.position], decimal))
        )
        number = range(first, first + len(chunk))
        known_before = (context, position, pscore, cluster, words, keys)
        return Log(reward, action, len(self.items), number, None, *known_before)

    def _context(
        self, chunk: Chunk, faults: Faults
    ) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        context, words, j = np.empty((len(chunk), len(self.context_names))), {}, 0
        for name, length in self.context.items():
            if length:
                context[:, j : j + length], bad = as_vectors(chunk.columns[name], length)
                faults.note(chunk, bad, [name], f"a cell that is not a vector of {length} numbers")
            else:
                context[:, j], words[j] = _cells(chunk.columns[name], chunk.decimal)
            j += length or 1
        return context if j else None, words


def _cells(column: pa.Array, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a number, or as NaN and the hash of its word."""
    numbers, words = numbers_and_words(column, decimal)
    return numbers, hashed(words).view(np.int64)
