"""A policy whose choice depends on the request, by its pool, the stock, `skip` or a fallback.

For each distinct request it finds the eligible items, takes each ranker's best of them, and
applies the way of showing. The result is a `Shortlist`.
"""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..log import Log
from ..numerics import ragged
from ..numerics.categories import combine, representatives
from ..numerics.threads import slices
from .base import MAX_LISTED, Policy, PolicyRows
from .eligible import Eligible
from .floors import Floor, PoolFloor, SharedFloor, StockFloor
from .keyed import PERIOD, Filters, KeyedPolicy, Keys, taken
from .lists import Lists
from .ordering import Ordered, best_eligible
from .ranking import Ranking
from .shortlist import Listed, Shortlist
from .showing import Rule, Shown
from .towers import Towers

POOL_DEPTH = 10  # How many of a pool's best items by factors get a rank, at least.
MAX_STORED_DEPTH = 100
#: In `Replayed.held`, in place of an item.
DRAWN, ABSENT = -1, -2


@dataclass(frozen=True)
class Ranker:
    """A policy's own scores, or a fallback's, and how it serves the requests in which it leads.

    A round's `keys` have its key under `token`, and may have its best items under `stored`.
    """

    lists: Lists
    towers: Towers | None
    rule: Rule
    epsilon: float
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def stored(self) -> Hashable:
        return self.token, "best"

    def probabilities(self, n_slots: int, filters: Filters) -> sparse.csr_matrix:
        """Return a row of probabilities for each key and slot, for `filters` that bar nothing."""
        most = self.rule.most(n_slots, filters.n_actions)
        n_keys = len(self.lists.starts) - 1
        parts = []
        for block in slices(n_keys, MAX_LISTED // min(most, self.lists.longest)):
            key = np.arange(block.start, block.stop)
            best = best_eligible(self.lists, None, key, filters.eligible({}, len(key)), most)
            parts.append(self.rule.probabilities(best, n_slots, filters.n_actions))
        return sparse.vstack(parts, "csr")

    def best(self, key: np.ndarray, keys: Keys, eligible: Eligible, most: int) -> Ordered:
        """Return each request's `most` best eligible items. A key past the last list gets none."""
        if self.stored in keys and most <= keys[self.stored].shape[1]:
            return Ordered.of_padded(keys[self.stored][:, :most])
        rows = np.flatnonzero(key < len(self.lists.starts) - 1)
        if len(rows) == len(key):
            return best_eligible(self.lists, self.towers, key, eligible, most)
        best = best_eligible(self.lists, self.towers, key[rows], eligible.take(rows), most)
        return Ordered.of(rows[best.row], best.items, best.scores, len(key))


@dataclass(frozen=True, kw_only=True)
class Served(KeyedPolicy):
    """The first of the `rankers` is the policy's own, and the others are its fallbacks.

    Attributes
    ----------
    fills_at_random
        Whether a slot that no ranker fills shows a random item.
    mixing, row_map
        Set once the slots are pooled: see `_mixing`. If each key has a row for each slot, `mixing`
        has only the first key's rows, which hold for every other.
    """

    rankers: tuple[Ranker, ...] = ()
    fills_at_random: bool = False
    explore_slots: tuple[int, ...] | None = None
    distinct: bool = False
    mixing: sparse.csr_matrix | None = None
    row_map: np.ndarray | None = None

    @property
    def is_linear_in_epsilon(self) -> bool:  # type: ignore[override]
        return self.explore_slots is None and not self.distinct and len(self.rankers) == 1

    @cached_property
    def width(self) -> int:
        pools = self.filters.pools
        return 1 if pools is None else max(1, int(pools.counts.mean()))

    @property
    def n_eligible(self) -> int:
        return self.n_actions if self.filters.pools is None else self.width

    @cached_property
    def _preferences(self) -> Lists | None:
        return self.rankers[0].lists.with_empty() if self.rankers else None

    @property
    def _pool_depth(self) -> int:
        """Factors have no lists of their own in a pool, so they rank this many in each request."""
        is_needed = self.towers is not None and self.filters.pools is not None
        return max(POOL_DEPTH, self.n_slots) if is_needed else 0

    def _requests(self, key: np.ndarray, keys: Keys) -> tuple[np.ndarray, np.ndarray, Keys]:
        """Group rounds that are served alike into distinct requests.

        Returns the number of each round's request, and the `key` and `keys` of each request.
        """
        if not len(key):
            return key, key, keys
        names = [*self.filters.names, *(ranker.token for ranker in self.rankers[1:])]
        number, n_requests = combine([key, *(keys[name] for name in names)])
        first = representatives(number, n_requests)
        names += [ranker.stored for ranker in self.rankers if ranker.stored in keys]
        return number, key[first], {name: keys[name][first] for name in names}

    def ranked(self, row: np.ndarray, keys: Keys) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Yield each ranker's best items in these rounds, to store in their `keys` for reuse."""
        number, key, keys = self._requests(row // self.n_slots, keys)
        depth = self._pool_depth
        for i, ranker in enumerate(self.rankers):
            # The depth never falls, since a fallback may have to fill an earlier ranker's list.
            depth = max(depth, ranker.rule.most(self.n_slots, self.n_actions))
            if ranker.rule.temperature is not None or depth > MAX_STORED_DEPTH:
                continue
            ranker_key = key if i == 0 else keys[ranker.token]
            stored = np.empty((len(key), depth), np.int32)
            for block in slices(len(key), MAX_LISTED // 4 // self.width):
                block_keys = taken(keys, block)
                eligible = self.filters.eligible(block_keys, block.stop - block.start)
                best = ranker.best(ranker_key[block], block_keys, eligible, depth)
                stored[block] = best.padded(depth)
            yield ranker.stored, stored[number]

    def favourites(self, log: Log) -> Ranking | None:
        depth = self._pool_depth
        if not depth:
            return super().favourites(log)
        key = self.row_of(log) // self.n_slots
        number, request_key, keys = self._requests(key, log.keys)
        eligible = self.filters.eligible(keys, len(request_key))
        best = self.rankers[0].best(request_key, keys, eligible, depth)
        return Ranking(best.as_lists(), self.towers, key, list_of_round=number, depth=depth)

    def pooled(self, shares: Mapping[int, float]) -> Policy:
        if self.first_slot is not None:
            share = np.array([shares.get(self.first_slot + k, 0) for k in range(self.n_slots)])
            mixing = np.where(share[:, None] > 0, share, np.eye(self.n_slots))
            return replace(self, mixing=sparse.csr_matrix(mixing))
        if self.slots is None:
            return self
        mixing, row_map = self._mixing(self.slots, shares)
        return replace(self, mixing=mixing, row_map=row_map)

    def _best(
        self, key: np.ndarray, keys: Keys, eligible: Eligible
    ) -> Iterator[tuple[Ranker, np.ndarray, Ordered]]:
        """Yield each ranker, the requests that it leads, and their best items.

        A request is led by the first ranker that has an item for it. If that one has too few, the
        later rankers fill up its list.
        """

        def best_of(i: int, rows: np.ndarray, most: int) -> Ordered:
            ranker = self.rankers[i]
            ranker_key = key if i == 0 else keys[ranker.token]
            return ranker.best(ranker_key[rows], taken(keys, rows), eligible.take(rows), most)

        rows = np.arange(len(key))
        for i, ranker in enumerate(self.rankers):
            best = best_of(i, rows, ranker.rule.most(self.n_slots, self.n_actions))
            fewest = ranker.rule.fewest(self.n_slots)
            leads = best.counts > 0
            for later in range(i + 1, len(self.rankers)):
                short = np.flatnonzero(leads & (best.counts < fewest))
                if len(short):
                    best = best.followed_by(best_of(later, rows[short], fewest), short, fewest)
            yield ranker, rows[leads], replace(best, starts=best.starts[np.append(True, leads)])
            rows = rows[~leads]
            if not len(rows):
                break

    def runs_out(self, row: np.ndarray, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
        """Return, by round, whether too few items are eligible, and whether too few are listed."""
        number, key, keys = self._requests(row // self.n_slots, keys)
        eligible = self.filters.eligible(keys, len(key))
        slot = row % self.n_slots
        n_listed, top_k = np.zeros((2, len(key)), np.int64)
        is_by_rank = np.full(len(key), self.distinct)
        for ranker, rows, best in self._best(key, keys, eligible):
            n_listed[rows], top_k[rows] = best.counts, ranker.rule.top_k or 0
            is_by_rank[rows] |= ranker.rule.is_best_first
        n_needed = np.where(is_by_rank[number], slot + 1, 1)
        n_eligible = eligible.sizes_to(max(self.n_slots, top_k.max()))[number]
        is_short = n_listed[number] < np.maximum(n_needed, np.minimum(top_k[number], n_eligible))
        explores = self._explores(key, np.full(len(key), self.epsilon))[number, slot]
        is_short &= (n_eligible >= n_needed) & (explores < 1) & (not self.fills_at_random)
        return n_eligible < n_needed, is_short

    def _explores(self, key: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
        """Return the chance of a random item, by request and slot."""
        if self.explore_slots is None:
            return np.repeat(epsilon[:, None], self.n_slots, axis=1)
        slots = np.arange(self.n_slots) + (self.first_slot or 0)
        if self.first_slot is None and self.slots is not None:
            slots = self.slots[0][key, None]
        return epsilon[:, None] * np.isin(slots, self.explore_slots)

    def _shown(self, key: np.ndarray, keys: Keys) -> Shown:
        eligible = self.filters.eligible(keys, len(key))
        slots = np.arange(self.n_slots)
        epsilon = np.full(len(key), self.epsilon, float)
        chosen = sparse.csr_matrix((len(key) * self.n_slots, self.n_actions))
        for ranker, rows, best in self._best(key, keys, eligible):
            probs = ranker.rule.probabilities(best, self.n_slots, self.n_actions)
            chosen = _add_to_rows(chosen, (rows[:, None] * self.n_slots + slots).ravel(), probs)
            epsilon[rows] = ranker.epsilon
        explores = self._explores(key, epsilon)
        is_empty = (np.diff(chosen.indptr) == 0).reshape(explores.shape)
        if is_empty.any():  # A slot that no ranker fills is always random, or else stays empty.
            n_used = slots if self.distinct else np.zeros_like(slots)
            has_room = eligible.sizes_to(self.n_slots)[:, None] > n_used
            is_random = ((explores == 1) | self.fills_at_random) & has_room
            explores[is_empty] = is_random[is_empty]
        return Shown(chosen, explores, self.distinct, eligible)

    def _listed(self, row: np.ndarray, keys: Keys) -> tuple[sparse.csr_matrix, np.ndarray]:
        """Return the listed probabilities and the floor's share of each row or mixture of rows."""
        # Row i mixes `slot_rows[starts[i]:starts[i + 1]]`, by the same slice of `shares`.
        if self.mixing is None:
            shares = np.ones(len(row))
            starts = np.arange(len(row) + 1)
            slot_rows = row
        else:
            mixing_row = row if self.first_slot is None else row % self.n_slots
            mixing = self.mixing[mixing_row]
            shares, starts = mixing.data, mixing.indptr
            slot_rows = mixing.indices + np.repeat(row - mixing_row, np.diff(starts))
        key, slot = np.divmod(slot_rows, self.n_slots)
        mixture = np.repeat(np.arange(len(row)), np.diff(starts))
        number, key, keys = self._requests(key, taken(keys, mixture))
        entries = shares, number.astype(np.int64) * self.n_slots + slot, starts
        slot_shares = sparse.csr_matrix(entries, (len(row), len(key) * self.n_slots))
        return self._shown(key, keys).mixed(slot_shares)

    def rows(self, row: np.ndarray, action: np.ndarray, keys: Keys) -> PolicyRows:
        if self.row_map is not None:
            row = self.row_map[row]
        elif self.mixing is not None:  # Pooled slots share the row of the first of them.
            slot = row % self.n_slots
            row = row - slot + self.mixing.indices[self.mixing.indptr[slot]]
        number, row, keys = self._requests(row, keys)
        blocks = slices(max(1, len(row)), MAX_LISTED // self.width)
        by_block = [self._listed(row[block], taken(keys, block)) for block in blocks]
        probs, shares = zip(*by_block, strict=True)
        listed = Listed.of(probs[0] if len(probs) == 1 else sparse.vstack(probs, "csr"))
        share = np.concatenate(shares)
        floor = self._floor(share, keys).take(number) if share.any() else None
        return Shortlist(self.name, action, self.n_actions, listed.take(number), floor)

    def _floor(self, share: np.ndarray, keys: Keys) -> Floor:
        if self.filters.pools is not None:
            return PoolFloor(self.filters.eligible(keys, len(share)).sets, share, self.n_actions)
        if self.filters.stock is not None:
            return StockFloor(self.filters.stock, keys[PERIOD], share)
        return SharedFloor(np.ones((1, self.n_actions)), np.zeros(len(share), np.int32), share)


@dataclass(frozen=True, kw_only=True)
class Replayed(Served):
    """Production as its propensities show it: see `prepare/policies/replay.py`.

    `held` has, for each key and slot, the item that it was bound to, or `DRAWN` or `ABSENT`.
    """

    held: np.ndarray

    def _shown(self, key: np.ndarray, keys: Keys) -> Shown:
        held = self.held[key].ravel()
        items = held[held >= 0]
        starts = ragged.offsets(held >= 0)
        bound = sparse.csr_matrix((np.ones(len(items)), items, starts), (len(held), self.n_actions))
        explores = 1.0 * (held == DRAWN).reshape(-1, self.n_slots)
        return Shown(bound, explores, self.distinct, self.filters.eligible(keys, len(key)))


def _add_to_rows(
    matrix: sparse.csr_matrix, rows: np.ndarray, added: sparse.csr_matrix
) -> sparse.csr_matrix:
    """Return `matrix` with row i of `added` added to its row `rows[i]`. `rows` must ascend."""
    counts = np.zeros(matrix.shape[0] + 1, np.int64)
    counts[rows + 1] = np.diff(added.indptr)
    placed = sparse.csr_matrix((added.data, added.indices, counts.cumsum()), matrix.shape)
    return matrix + placed if matrix.nnz else placed
