"""Policies that were read from tables. Each round's `keys` say which row of the table applies.

Row `key * n_slots + slot` is what one key, such as a user, gets in one slot. `prepare` finds it
once, and stores it in the round's `keys` under the policy's `token`.
"""

from __future__ import annotations

import uuid
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..log import Log
from ..numerics.threads import slices
from ..validation import MIN_PROBABILITY
from .base import MAX_LISTED, Policy, PolicyRows
from .eligible import Eligible, ItemSets, Stock
from .floors import SharedFloor
from .lists import Lists
from .ranking import Ranking
from .shortlist import Listed, Shortlist
from .softmax import FactorRows
from .towers import Towers

# Past this many items per key, a dense row per key is faster than a list, if it fits.
MAX_LISTED_ITEMS = 32
MAX_DENSE_ELEMENTS = 5e7
MIN_TRAINING_ROUNDS = 10
#: Names in a log's `keys`: each round's number of a pool, and its period of stock.
POOL, PERIOD = "pool", "period"

Keys = Mapping[Hashable, np.ndarray]


def taken(keys: Keys, rows: np.ndarray | slice) -> Keys:
    return {name: column[rows] for name, column in keys.items()}


@dataclass(frozen=True)
class Filters:
    """What limits a policy's choice. Each round's `keys` say which pool and which skips it has."""

    n_actions: int
    pools: ItemSets | None = None
    stock: Stock | None = None
    skips: ItemSets | None = None
    token: uuid.UUID = field(default_factory=uuid.uuid4)  # Names the round's number of `skips`.

    @property
    def names(self) -> list[Hashable]:
        """The entries of `keys` that it reads. If there are none, every item is eligible."""
        limits = {POOL: self.pools, PERIOD: self.stock, self.token: self.skips}
        return [name for name, limit in limits.items() if limit is not None]

    def eligible(self, keys: Keys, n_rounds: int) -> Eligible:
        skipped = ItemSets.repeated(np.empty(0), n_rounds)
        if self.skips is not None:
            skipped = self.skips.take(keys[self.token])
        pool = None if self.pools is None else self.pools.take(keys[POOL])
        return Eligible(self.n_actions, skipped, pool, self.stock, keys.get(PERIOD))


@dataclass(frozen=True, kw_only=True)
class KeyedPolicy(Policy):
    """The base of the policies that are read from tables.

    Attributes
    ----------
    lists, towers
        Its ranks and scores, and any factors. Both are None for a table of probabilities.
    slots
        If the slot is one of its keys: each row's slot, and the number of its whole list.
    trained_on
        For a policy from `learn`, the numbers and items of some rewarded rounds that trained it.
    """

    name: str
    n_actions: int
    filters: Filters
    epsilon: float = 0.0
    lists: Lists | None = None
    towers: Towers | None = None
    n_slots: int = 1
    first_slot: int | None = None  # Set if each key has a row for each slot, from this one.
    slots: tuple[np.ndarray, np.ndarray] | None = None
    trained_on: tuple[np.ndarray, np.ndarray] | None = None
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    has_zeros = True  # Whether some item may have no probability, or next to none.
    is_linear_in_epsilon = True

    @abstractmethod
    def rows(self, row: np.ndarray, action: np.ndarray, keys: Keys) -> PolicyRows:
        """Return the distributions in these rows of the table, for rounds with these `keys`."""

    @property
    def has_ranks(self) -> bool:
        return self.lists is not None

    def row_of(self, log: Log) -> np.ndarray:
        return log.keys.get(self.token, np.zeros(len(log), np.int32))

    def at(self, log: Log, name: str) -> PolicyRows:
        rows = self.rows(self.row_of(log), log.action, log.keys)
        rows.ranking = self.favourites(log) if self.has_ranks else None
        return rows

    def favourites(self, log: Log) -> Ranking | None:
        if self._preferences is None:
            return None
        eligible = self.filters.eligible(log.keys, len(log)) if self.filters.names else None
        return Ranking(self._preferences, self.towers, self.row_of(log) // self.n_slots, eligible)

    @property
    def _preferences(self) -> Lists | None:
        return self.lists

    def was_trained_on(self, log: Log) -> bool:
        if self.trained_on is None:
            return False
        numbers, actions = self.trained_on
        _, rows, places = np.intersect1d(log.number, numbers, return_indices=True)
        is_rewarded = np.any([reward[rows] != 0 for reward in log.all_rewards], axis=0)
        agrees = (log.action[rows] == actions[places]) & is_rewarded
        return len(rows) >= MIN_TRAINING_ROUNDS and agrees.mean() >= 0.9

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        if self.first_slot is not None:
            first = self.row_of(log) // self.n_slots * self.n_slots - self.first_slot
            row = first + np.array(slots, np.int64)[:, None]
        elif self.slots is not None:
            slot_of_row, list_of_row = self.slots
            row = np.empty((len(slots), len(log)), np.int64)
            for k, wanted in enumerate(slots):
                in_slot = np.flatnonzero(slot_of_row == wanted)
                row_of_list = np.full(list_of_row.max() + 1, -1)  # -1 if a list lacks the slot.
                row_of_list[list_of_row[in_slot]] = in_slot
                row[k] = row_of_list[list_of_row[self.row_of(log)]]
        else:
            return super().in_slots(log, slots, actions)
        chances = np.zeros((*row.shape, actions.shape[1]))
        rounds, slot = np.nonzero(row.T >= 0)  # A round's slots are worked out together.
        chances[slot, rounds] = self.chances(row[slot, rounds], actions, log.keys, rounds)
        return chances

    def chances(
        self, row: np.ndarray, actions: np.ndarray, keys: Keys, rounds: np.ndarray
    ) -> np.ndarray:
        """Return the probabilities of `actions[rounds[i]]` under row `row[i]` of the table."""
        probs = np.empty((len(row), actions.shape[1]))
        for block in slices(len(row), MAX_LISTED // self.width):
            wanted = actions[rounds[block]]
            rows = self.rows(row[block], wanted[:, 0], taken(keys, rounds[block]))
            probs[block] = rows.probabilities(wanted)
        return probs

    @staticmethod
    def _mixing(
        slots: tuple[np.ndarray, np.ndarray], shares: Mapping[int, float]
    ) -> tuple[sparse.csr_matrix, np.ndarray]:
        """Pool the slots of each list into one mixture.

        Returns a matrix of mixtures x rows that holds the `shares`, and each row's mixture.
        """
        slot_of_row, list_of_row = slots
        share = pd.Series(shares).reindex(slot_of_row).to_numpy()
        is_alone = np.isnan(share)  # A slot that is not pooled keeps a row of its own.
        mixture = np.where(is_alone, list_of_row.max() + is_alone.cumsum(), list_of_row)
        entries = np.where(is_alone, 1, share), (mixture, np.arange(len(slot_of_row)))
        return sparse.csr_matrix(entries), mixture


@dataclass(frozen=True, kw_only=True)
class Fixed(KeyedPolicy):
    """A policy whose row of `probs` holds in every request.

    Once its slots are pooled, `row_map` takes each original row to the row of its mixture.
    """

    probs: sparse.csr_matrix
    row_map: np.ndarray | None = None

    @cached_property
    def _preferences(self) -> Lists | None:
        if self.lists is None and self.probs.nnz:
            return Lists.of_probabilities(self.probs)
        return self.lists

    @cached_property
    def has_zeros(self) -> bool:  # type: ignore[override]
        if self.epsilon / self.n_actions >= MIN_PROBABILITY:
            return False
        return np.count_nonzero(self.probs.data >= MIN_PROBABILITY) < np.prod(self.probs.shape)

    @cached_property
    def _table(self) -> np.ndarray | None:
        """Every row in full if that is faster, or else one row with the floor, or None."""
        n_rows = self.probs.shape[0]
        floor = self.epsilon / self.n_actions
        is_wide = self.probs.nnz > MAX_LISTED_ITEMS * n_rows
        if n_rows == 1 or (is_wide and n_rows * self.n_actions <= MAX_DENSE_ELEMENTS):
            return (1 - self.epsilon) * self.probs.toarray() + floor
        return np.full((1, self.n_actions), floor) if floor else None

    def rows(self, row: np.ndarray, action: np.ndarray, keys: Keys) -> PolicyRows:
        row = row if self.row_map is None else self.row_map[row]
        if self._table is not None and len(self._table) == self.probs.shape[0]:
            return Shortlist.shared(self.name, action, self._table, row)
        listed = Listed.of(self.probs, 1.0 - self.epsilon).take(row)
        floor = None if self._table is None else SharedFloor.of(self._table, len(row))
        return Shortlist(self.name, action, self.n_actions, listed, floor)

    def pooled(self, shares: Mapping[int, float]) -> Policy:
        slots = self.slots
        if self.first_slot is not None:
            key, slot = np.divmod(np.arange(self.probs.shape[0]), self.n_slots)
            slots = slot + self.first_slot, key
        if slots is None:
            return self
        mixing, row_map = self._mixing(slots, shares)
        return replace(self, probs=mixing @ self.probs, row_map=row_map)


@dataclass(frozen=True, kw_only=True)
class SoftmaxOfFactors(KeyedPolicy):
    """A softmax of the `towers`' scores over all eligible items, the same in every slot."""

    temperature: float

    @property
    def has_zeros(self) -> bool:  # type: ignore[override]
        if self.filters.names:
            return True
        scores_every_item = self.towers is not None and self.towers.known.all()
        return not (self.epsilon > 0 or scores_every_item)

    def rows(self, row: np.ndarray, action: np.ndarray, keys: Keys) -> PolicyRows:
        assert self.towers is not None
        eligible = self.filters.eligible(keys, len(row)) if self.filters.names else None
        return FactorRows(
            self.name,
            action,
            self.towers,
            row,
            temperature=self.temperature,
            epsilon=self.epsilon,
            eligible=eligible,
        )
