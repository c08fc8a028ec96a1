"""A policy that was read from tables: a distribution over items for each key of the log."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..checks import MIN_PROBABILITY, some
from ..log import Log
from ..numerics.threads import slices
from ..policies import Policy, PolicyRows
from ..policies.base import MAX_LISTED
from ..policies.lists import Lists
from ..policies.mixture import Listed, Mixture
from ..policies.offer import Offer
from ..policies.ranking import Ranking
from ..policies.recommenders import Ranked
from ..policies.softmax import ServedSoftmax
from ..policies.towers import Towers
from .items import Items
from .key_columns import ITEM, PROBABILITY, key_columns
from .keys import SAME_INSTANT, Keys, split_header
from .labels import id_hashes
from .log_view import LogView
from .numbers import as_numbers
from .read.part import Chunk
from .read.table import Table
from .training import Training, holds
from .versions import version_column, with_versions
from .whole import WholeTable

MAX_POLICY_ROWS = 200_000_000
# Files round their probabilities. Within this of 1, a sum is rescaled to 1.
SUM_TOLERANCE = 2e-3
# Past this many items per key, a dense row per key is faster than a list, if it fits.
MAX_LISTED_ITEMS = 32
MAX_DENSE_ELEMENTS = 5e7

#: Some rounds' `keys`, as a log has them.
Given = Mapping[Hashable, np.ndarray]


@dataclass(frozen=True)
class TablePolicy(Policy):
    """What is shown is row `key * n_slots + slot` of `probs` or, in a share `epsilon`, any item.

    Attributes
    ----------
    probs
        None for a softmax of all the `towers`' scores at `temperature`.
    first_slot
        If slots differ in what they show, the position of the first.
    position
        The key column that is the log's position, if one is.
    row_map
        Of a pooled policy: the row of `probs` that stands for each row of the original.
    trained_until, witnesses
        Of one from `learn`: see `Training`.
    """

    name: str
    n_actions: int
    probs: sparse.csr_matrix | None
    keys: Keys = field(default_factory=lambda: Keys.of({}))
    epsilon: float = 0.0
    notes: tuple[str, ...] = ()
    lists: Lists | None = None
    towers: Towers | None = None
    temperature: float | None = None
    n_slots: int = 1
    first_slot: int | None = None
    position: str | None = None
    order: str = ""  # How its lists are ranked, in words.
    row_map: np.ndarray | None = None
    trained_until: int | None = None
    witnesses: tuple[np.ndarray, np.ndarray] | None = None
    token: uuid.UUID = field(default_factory=uuid.uuid4)  # Names its keys in a log.

    @classmethod
    def uniform(cls, n_items: int) -> TablePolicy:
        return cls("uniform", n_items, sparse.csr_matrix((1, n_items)), epsilon=1.0)

    def learned_from(self, table: Table, items: Items) -> TablePolicy:
        """With what the table says of its training, if `learn` wrote it."""
        if (training := Training.read(table)) is None:
            return self
        return replace(self, trained_until=training.until, witnesses=training.witnesses(items))

    @property
    def columns(self) -> list[str]:
        """Those of the log that it depends on."""
        return list(self.keys.names)

    @property
    def has_ranks(self) -> bool:
        return self.lists is not None

    @property
    def needs_time(self) -> bool:
        return self.keys.versions is not None

    @property
    def n_keys(self) -> int:
        return len(self.keys)

    @property
    def is_linear_in_epsilon(self) -> bool:
        return True

    @cached_property
    def favoured(self) -> Lists | None:
        """Its lists, or those that its probabilities amount to."""
        if self.lists is None and self.probs is not None and self.probs.nnz:
            return Lists.of_probabilities(self.probs)
        return self.lists

    @cached_property
    def has_zeros(self) -> bool:
        """Whether some item may have no probability, or next to none."""
        if self.epsilon / self.n_actions >= MIN_PROBABILITY:
            return False
        if self.probs is None:
            return not (self.towers and self.towers.known.all())
        return np.count_nonzero(self.probs.data >= MIN_PROBABILITY) < np.prod(self.probs.shape)

    @cached_property
    def _shared(self) -> np.ndarray | None:
        """Every row in full if that is faster, and otherwise only the random share."""
        assert self.probs is not None
        n_rows, floor = self.probs.shape[0], self.epsilon / self.n_actions
        is_wide = self.probs.nnz > MAX_LISTED_ITEMS * n_rows
        if n_rows == 1 or (is_wide and n_rows * self.n_actions <= MAX_DENSE_ELEMENTS):
            return (1 - self.epsilon) * self.probs.toarray() + floor
        return np.full((1, self.n_actions), floor) if floor else None

    def at(self, log: Log, name: str) -> PolicyRows:
        row = self._row(log)
        rows = self.rows(row if self.row_map is None else self.row_map[row], log.action, log.keys)
        rows.ranking = self.favourites(log) if self.has_ranks else None
        return rows

    def favourites(self, log: Log) -> Ranking | None:
        key = self._row(log) // self.n_slots
        return Ranking(self.favoured, self.towers, key) if self.favoured else None

    def was_trained_on(self, log: Log) -> bool:
        return self.witnesses is not None and holds(log, *self.witnesses)

    def find(self, chunk: Chunk, time: np.ndarray | None = None) -> np.ndarray:
        """Each row's key, as `Keys.find` gives it."""
        key = self.keys.find(chunk.columns, len(chunk), time)
        return key if self.n_keys == len(self.keys) else np.where(key < 0, len(self.keys), key)

    def _row(self, log: Log) -> np.ndarray:
        return log.keys.get(self.token, np.zeros(len(log), np.int32))

    @cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's slot and the number of its list, or None if slots do not differ."""
        if self.first_slot is not None:
            owner, slot = np.divmod(np.arange(self.n_keys * self.n_slots), self.n_slots)
            return slot + self.first_slot, owner
        if self.position is None:
            return None
        if self.probs is None and self.towers is not None:
            raise ValueError(
                f"With `request`, the factors in {self.name} must not depend on the slot"
            )
        values, owner = self.keys.apart(self.position)
        return as_numbers(values, "."), owner

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        if self.first_slot is not None:
            first = self._row(log) // self.n_slots * self.n_slots - self.first_slot
            row = first + np.array(slots, np.int64)[:, None]
        elif self.slots is not None:
            (slot, owner), row = self.slots, np.empty((len(slots), len(log)), np.int64)
            for wanted, out in zip(slots, row, strict=True):
                row_of = np.full(owner.max() + 1, -1)
                row_of[owner[slot == wanted]] = np.flatnonzero(slot == wanted)
                out[:] = row_of[owner[self._row(log)]]
        else:
            return super().in_slots(log, slots, actions)
        chances = np.zeros((*row.shape, actions.shape[1]))
        rounds, slot = np.nonzero(row.T >= 0)  # A round's slots are worked out together.
        chances[slot, rounds] = self.chances(row[slot, rounds], actions, log.keys, rounds)
        return chances

    def chances(
        self, row: np.ndarray, actions: np.ndarray, given: Given, rounds: np.ndarray
    ) -> np.ndarray:
        """The probabilities of these rounds' `actions`, in these rows."""
        probs = np.empty((len(row), actions.shape[1]))
        for part in slices(len(row), MAX_LISTED // self.width):
            own, wanted = (
                {k: column[rounds[part]] for k, column in given.items()},
                actions[rounds[part]],
            )
            probs[part] = self.rows(row[part], wanted[:, 0], own).probabilities(wanted)
        return probs

    def pooled(self, shares: Mapping[int, float]) -> Policy:
        if self.slots is None:
            return self
        slot, owner = self.slots
        share = pd.Series(shares).reindex(slot).to_numpy()
        is_alone = np.isnan(share)  # Such a slot keeps a row of its own.
        row_map = np.where(is_alone, owner.max() + is_alone.cumsum(), owner)
        mixing = sparse.csr_matrix((np.where(is_alone, 1, share), (row_map, np.arange(len(slot)))))
        return replace(self._mixed(mixing), row_map=row_map)

    def _mixed(self, mixing: sparse.csr_matrix) -> TablePolicy:
        return replace(self, probs=mixing @ self.probs)

    def _softmax(self, row: np.ndarray, action: np.ndarray, offer: Offer | None) -> PolicyRows:
        assert self.lists is not None and self.temperature is not None
        scored = Ranking(self.lists, self.towers, row, offer)
        return ServedSoftmax(self.name, action, scored, self.temperature, self.epsilon)

    def rows(self, row: np.ndarray, action: np.ndarray, given: Given) -> PolicyRows:
        if (probs := self.probs) is None:
            return self._softmax(row, action, None)
        if self._shared is not None and len(self._shared) == probs.shape[0]:
            return Mixture(self.name, action, self.n_actions, self._shared, row)
        ends = probs.indptr[row], probs.indptr[row + 1]
        listed = Listed(*ends, probs.indices, probs.data, 1.0 - self.epsilon)
        return Mixture(self.name, action, self.n_actions, self._shared, listed=listed)


def ignored_note(table: str, ignored: Sequence[str]) -> list[str]:
    return (
        [f"In {table}, {some(ignored)} is not a key of the log and was ignored."] if ignored else []
    )


def key_hint(ignored: Sequence[str], keys: Keys) -> str:
    if keys.versions is not None and not keys.cutoffs:
        return SAME_INSTANT
    return f" (the log has no key column {some(ignored)})" if ignored else ""


def read_probabilities(source: Table, items: Items, log: LogView, rule: Ranked) -> TablePolicy:
    action = source.id
    used = {action: ITEM, PROBABILITY: PROBABILITY}
    names, ignored = key_columns(source, log, used, items.described, rule.fallback is not None)
    table = WholeTable(source, [action, PROBABILITY, *names], MAX_POLICY_ROWS)
    item = items.ids.find(table.ids(action))
    table.refuse(item < 0, [action], items.lacking)
    probs = table.numbers(PROBABILITY)
    valid = (probs >= 0) & (probs <= 1 + SUM_TOLERANCE)
    table.refuse(~valid, [PROBABILITY], "a value that is not a number from 0 to 1")
    keys, key = with_versions(source, *Keys.of_table(table, names), log)
    total, hint = np.bincount(key, probs), key_hint(ignored, keys)

    matrix = sparse.csr_matrix(
        (probs / np.maximum(total, 0.5)[key], (key, item)), (len(total), len(items))
    )
    if matrix.nnz < table.n_rows:
        repeated = pd.Index(key.astype(np.int64) * len(items) + item).duplicated()
        table.refuse(repeated, [*names, action], f"a duplicate of an earlier row's key{hint}")
    if (off := np.abs(total - 1) > SUM_TOLERANCE).any():
        per = f" for their {' and '.join(names)}" if names else ""
        first = total[key[np.argmax(off[key])]]
        what = f"probabilities that do not sum to 1{per}, but to {first:.6g}{hint}"
        table.refuse(off[key], [*names, PROBABILITY], what)
    notes = (*sorted(table.notes), *ignored_note(table.name, ignored))
    return TablePolicy(table.name, len(items), matrix, keys, rule.epsilon, notes)


def sums_to_one(source: Table, log: LogView) -> bool:
    """Whether the first keys' probabilities mostly do. A model's chances of a click would not."""
    names = split_header(source, [source.id, PROBABILITY], log.is_key)[0]
    names += version_column(source, log)
    if (chunk := next(source.chunks([PROBABILITY, *names]), None)) is None:
        return True
    probs = pd.Series(as_numbers(chunk.columns[PROBABILITY], chunk.decimal))
    keys = [id_hashes(chunk.columns[name]) for name in names] or [np.zeros(len(chunk))]
    totals = probs.groupby(keys, sort=False).sum().to_numpy()
    is_cut = len(totals) == 1 and (len(source.parts) > 1 or len(chunk) != source.parts[0].n_rows)
    return bool(
        np.mean(np.abs(totals - 1) < 0.02) >= 0.5
        or (is_cut and len(chunk) > 2**16 and totals[0] < 1)
    )
