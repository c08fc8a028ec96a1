"""What a policy's table says, before its way of showing is applied; and tables of probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...policies.lists import Lists
from ...policies.recommenders import Factors, Ranked
from ...policies.towers import Towers
from ...read.labels import id_hashes
from ...read.table import Table
from ...validation import some
from ..items.catalogue import Items
from ..log.key_columns import ITEM, PROBABILITY, key_columns, note_ignored, split_header
from ..log.keys import SAME_INSTANT, Keys, version_column
from ..log.table import LogTable
from .training import Training

MAX_POLICY_ROWS = 200_000_000
# Files round their probabilities. Within this of 1, a sum is rescaled to 1.
SUM_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Scores:
    """A ranked list, perhaps from factors, or a row of `probs`, for each of the `keys`.

    With neither, it is the uniform policy. `order` says in words how the lists are ranked.
    """

    name: str
    keys: Keys = field(default_factory=Keys)
    lists: Lists | None = None
    towers: Towers | None = None
    probs: sparse.csr_matrix | None = None
    order: str = ""
    training: Training | None = None

    @property
    def is_uniform(self) -> bool:
        return self.lists is None and self.probs is None


def as_rule(source: Any) -> Ranked | Factors:
    return source if isinstance(source, Ranked | Factors) else Ranked(source)


def is_uniform(source: Any) -> bool:
    return isinstance(source, str) and source == "uniform"


def key_hint(ignored: Sequence[str], keys: Keys) -> str:
    """Return a hint, for an error message, at why a list may seem to hold something twice."""
    if keys.versions is not None and not keys.cutoffs:
        return SAME_INSTANT
    return f" (the log has no key column {some(ignored)})" if ignored else ""


def read_probabilities(table: Table, items: Items, log: LogTable, has_fallback: bool) -> Scores:
    action = table.id
    used = {action: ITEM, PROBABILITY: PROBABILITY}
    names, ignored = key_columns(table, log, used, items.described, may_lack_keys=has_fallback)
    table.check_size(MAX_POLICY_ROWS)
    item, probs = items.find(table, action), table.numbers(PROBABILITY)
    table.refuse(item < 0, [action], items.lacking)
    is_valid = (probs >= 0) & (probs <= 1 + SUM_TOLERANCE)
    table.refuse(~is_valid, [PROBABILITY], "a value that is not a number from 0 to 1")
    keys, key = Keys.of_rows(table, names)
    keys, key = keys.dated(table, key, version_column(table, log), log)

    hint = key_hint(ignored, keys)
    total = np.bincount(key, probs)
    entries = probs / np.maximum(total, 0.5)[key], (key, item)
    matrix = sparse.csr_matrix(entries, (len(total), len(items)))
    if matrix.nnz < table.n_rows:
        is_repeat = pd.Index(key.astype(np.int64) * len(items) + item).duplicated()
        table.refuse(is_repeat, [*names, action], f"a duplicate of an earlier row's key{hint}")
    is_off = (np.abs(total - 1) > SUM_TOLERANCE)[key]
    if is_off.any():
        per = f" for their {' and '.join(names)}" if names else ""
        first_total = total[key[np.argmax(is_off)]]
        what = f"probabilities that do not sum to 1{per}, but to {first_total:.6g}{hint}"
        table.refuse(is_off, [*names, PROBABILITY], what)
    note_ignored(table, ignored)
    table.account(len(item))
    return Scores(table.name, keys, probs=matrix)


def sums_to_one(table: Table, log: LogTable) -> bool:
    """Whether most keys' probabilities sum to 1, as a model's chances of a click would not."""
    names = split_header(table, [table.id, PROBABILITY], log)[0] + version_column(table, log)
    keys = [table.map(name, id_hashes) for name in names] or [np.zeros(table.n_rows)]
    totals = pd.Series(table.numbers(PROBABILITY)).groupby(keys, sort=False).sum()
    return not table.n_rows or bool(np.mean(np.abs(totals - 1) < 0.02) >= 0.5)
