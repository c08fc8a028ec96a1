"""A policy table: one distribution over items for each value of the keys it shares with the log."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ..log import Log
from ..policies import Policy
from ..policies.mixture import Listed, Mixture
from .items import Items
from .read.part import Chunk, Part, is_index, normal
from .values import Vocabulary
from .whole import WholeTable

PROBABILITY = "probability"
MAX_POLICY_ROWS = 200_000_000
# Files round their probabilities. Within this of 1, a sum is rescaled to 1.
SUM_TOLERANCE = 2e-3
# Past this many items per key, a dense row per key is faster than a list, if it fits.
MAX_LISTED_ITEMS = 32
MAX_DENSE_ELEMENTS = 5e7


@dataclass(frozen=True)
class Keys:
    """Numbers the combinations of some key columns, one column at a time."""

    names: tuple[str, ...]
    steps: Sequence[tuple[Vocabulary, Vocabulary]]  # Each column's own values, and those so far.

    @classmethod
    def of(cls, table: WholeTable, names: Sequence[str]) -> tuple[Keys, np.ndarray]:
        """The keys that a table holds, and that of each of its rows."""
        key, steps = np.zeros(table.n_rows, np.int32), []
        for name in names:
            own = Vocabulary(table.column(name))
            code = own.find(table.column(name))
            table.refuse(code < 0, [name], "no key")
            pairs = pa.array(key.astype(np.int64) * len(own) + code)
            steps.append((own, Vocabulary(pairs)))
            key = steps[-1][1].find(pairs)
        return cls(tuple(names), steps), key

    def find(self, chunk: Chunk) -> np.ndarray:
        """Each row's key, or -1."""
        key = np.zeros(len(chunk), np.int32)
        for i, (name, (own, joint)) in enumerate(zip(self.names, self.steps, strict=True)):
            code = own.find(chunk.columns[name])
            pairs = np.where((code < 0) | (key < 0), -1, key.astype(np.int64) * len(own) + code)
            key = joint.find(pa.array(pairs)) if i else code
        return key


@dataclass(frozen=True)
class TablePolicy(Policy):
    """`probs` has one row per key, and is dense or sparse."""

    name: str
    probs: np.ndarray | sparse.csr_matrix
    keys: Keys | None = None
    notes: tuple[str, ...] = ()
    token: uuid.UUID = field(default_factory=uuid.uuid4)  # Names its keys in a log.

    @classmethod
    def uniform(cls, n_items: int) -> TablePolicy:
        return cls("uniform", np.full((1, n_items), 1 / n_items))

    @property
    def key_names(self) -> tuple[str, ...]:
        return self.keys.names if self.keys else ()

    @cached_property
    def has_zeros(self) -> bool:
        return not (isinstance(self.probs, np.ndarray) and self.probs.all())

    @property
    def n_actions(self) -> int:  # type: ignore[override]
        return self.probs.shape[1]

    def at(self, log: Log, name: str) -> Mixture:
        return self.rows(log.keys.get(self.token), log.action)

    def rows(self, key: np.ndarray | None, action: np.ndarray) -> Mixture:
        probs, n_items = self.probs, self.probs.shape[1]
        if isinstance(probs, np.ndarray):
            return Mixture(self.name, action, n_items, probs, key)
        assert key is not None
        listed = Listed(probs.indptr[key], probs.indptr[key + 1], probs.indices, probs.data)
        return Mixture(self.name, action, n_items, listed=listed)


def read_policy(
    parts: Sequence[Part], items: Items, action: str, log: Part, not_keys: Sequence[str]
) -> TablePolicy:
    first = parts[0]
    used = {first.find(action), first.find(PROBABILITY)}
    others = [name for i, name in enumerate(first.header) if i not in used and not is_index(name)]
    names = [n for n in others if log.has(n) and normal(n) not in map(normal, not_keys)]
    ignored = ", ".join(repr(name) for name in others if name not in names)
    table = WholeTable(parts, [action, PROBABILITY, *names], MAX_POLICY_ROWS)

    item = items.ids.find(table.column(action))
    table.refuse(item < 0, [action], f"an item that is missing from {items.name}")
    probs = table.numbers(PROBABILITY)
    valid = (probs >= 0) & (probs <= 1 + SUM_TOLERANCE)
    table.refuse(~valid, [PROBABILITY], "a value that is not a number from 0 to 1")
    keys, key = Keys.of(table, names)
    total = np.bincount(key, probs)
    hint = f" (the log has no key column {ignored})" if ignored else ""

    matrix = sparse.csr_matrix(
        (probs / np.maximum(total, 0.5)[key], (key, item)), (len(total), len(items))
    )
    if matrix.nnz < table.n_rows:
        repeated = pd.Index(key.astype(np.int64) * len(items) + item).duplicated()
        table.refuse(repeated, [*names, action], f"a duplicate of an earlier row's key{hint}")
    if (off := np.abs(total - 1) > SUM_TOLERANCE).any():
        per = f" for their {' and '.join(names)}" if names else ""
        found = total[key[np.argmax(off[key])]]
        what = f"probabilities that do not sum to 1{per}, but to {found:.6g}{hint}"
        table.refuse(off[key], [*names, PROBABILITY], what)

    is_wide = matrix.nnz > MAX_LISTED_ITEMS * len(total)
    is_dense = len(total) == 1 or (is_wide and len(total) * len(items) <= MAX_DENSE_ELEMENTS)
    notes = sorted(table.notes)
    if ignored:
        notes.append(f"In {table.name}, {ignored} is not a key of the log and was ignored.")
    return TablePolicy(
        table.name, matrix.toarray() if is_dense else matrix, keys if names else None, tuple(notes)
    )
