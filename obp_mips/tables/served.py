"""A policy whose choice depends on the request. What it shows is worked out batch by batch.

the scores for the round's keys, or a fallback's -> the items on offer -> the way of showing
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..log import Log
from ..numerics.categories import combine, representatives
from ..numerics.threads import slices
from ..policies import Mixture, Policy, PolicyRows
from ..policies.base import MAX_LISTED
from ..policies.lists import Lists
from ..policies.mixture import Listed
from ..policies.offer import ItemSets, Offer
from ..policies.ordering import Ordered
from ..policies.pooled import Pooled
from ..policies.ranking import Ranking
from ..policies.showing import Shown
from ..policies.stock import Stock
from ..policies.stocked import Stocked
from .history import History
from .policy import Given, TablePolicy
from .tiers import Tier

POOL, ERA = "pool", "era"  # In a log's `keys`.


@dataclass(frozen=True, kw_only=True)
class ServedPolicy(TablePolicy):
    """A round with no list has the key after the last.

    Attributes
    ----------
    fills_at_random
        Whether a slot that no tier fills shows a random item.
    mixing
        Of a pooled policy: each row's shares of the original's rows. If one list fills the slots,
        it has only those of the first key, which hold for every other.
    """

    tiers: tuple[Tier, ...] = ()
    fills_at_random: bool = False
    explore_slots: tuple[int, ...] | None = None
    distinct: bool = False
    pools: ItemSets | None = None
    stock: Stock | None = None
    history: History | None = None
    mixing: sparse.csr_matrix | None = field(default=None, repr=False)

    @property
    def has_fallback(self) -> bool:
        return len(self.tiers) > 1 or self.fills_at_random

    @property
    def n_keys(self) -> int:
        return len(self.keys) + (self.has_fallback and bool(self.tiers))

    @property
    def columns(self) -> list[str]:
        own = (name for tier in self.tiers for name in tier.scores.keys.names)
        return list(dict.fromkeys([*own, *(self.history.columns if self.history else ())]))

    @property
    def needs_time(self) -> bool:
        is_dated = any(tier.scores.needs_time for tier in self.tiers)
        return is_dated or bool(self.history and self.history.needs_time)

    @property
    def is_linear_in_epsilon(self) -> bool:
        return self.explore_slots is None and not self.distinct and len(self.tiers) == 1

    @cached_property
    def width(self) -> int:
        return 1 if self.pools is None else max(1, int(self.pools.counts.mean()))

    @property
    def n_on_offer(self) -> int:
        return self.n_actions if self.pools is None else self.width

    @cached_property
    def favoured(self) -> Lists | None:
        lists = self.tiers[0].scores.favoured if self.tiers else None
        return lists.with_empty() if lists and self.has_fallback else lists

    @cached_property
    def has_zeros(self) -> bool:
        return True

    @cached_property
    def _conditions(self) -> list[Hashable]:
        """What a round's `keys` say of its request, beside its row."""
        used = {POOL: self.pools, ERA: self.stock, (self.token, "past"): self.history}
        fallbacks = [tier.scores.token for tier in self.tiers[1:]]
        return [*(name for name, own in used.items() if own is not None), *fallbacks]

    def _requests(self, key: np.ndarray, given: Given) -> tuple[np.ndarray, np.ndarray, Given]:
        """Each round's number among the distinct requests, and their keys and conditions."""
        if not len(key):
            return key, key, given
        number, count = combine([key, *(given[name] for name in self._conditions)])
        first = representatives(number, count)
        return number, key[first], {name: given[name][first] for name in self._conditions}

    def _offer(self, given: Given, n_rounds: int) -> Offer:
        skipped = ItemSets.each(np.empty(0), n_rounds)
        skipped = self.history.skipped(given[self.token, "past"]) if self.history else skipped
        pool = None if self.pools is None else self.pools.take(given[POOL])
        return Offer(self.n_actions, skipped, pool, self.stock, given.get(ERA))

    def favourites(self, log: Log) -> Ranking | None:
        if self.favoured is None:
            return None
        key, offer = self._row(log) // self.n_slots, self._offer(log.keys, len(log))
        if self.towers is None or self.pools is None:
            return Ranking(self.favoured, self.towers, key, offer)
        number, own, given = self._requests(key, log.keys)
        best = self.tiers[0].best(
            own, self._offer(given, len(own)), given[POOL], depth := self.tiers[0].depth
        )
        return Ranking(best.as_lists(), self.towers, key, None, number, depth)

    def pooled(self, shares: Mapping[int, float]) -> Policy:
        if self.first_slot is None:
            return super().pooled(shares)
        share = np.array([shares.get(self.first_slot + k, 0) for k in range(self.n_slots)])
        return self._mixed(
            sparse.csr_matrix(np.where(share[:, None] > 0, share, np.eye(len(share))))
        )

    def _mixed(self, mixing: sparse.csr_matrix) -> ServedPolicy:
        return replace(self, mixing=mixing)

    def _best(
        self, key: np.ndarray, given: Given, offer: Offer
    ) -> Iterator[tuple[Tier, np.ndarray, Ordered]]:
        """Each tier, the requests in which it is the first with an item, and their best items."""
        keys = [key, *(given[tier.scores.token] for tier in self.tiers[1:])]
        rows = np.arange(len(key))
        for i, tier in enumerate(self.tiers):
            own, pool = (
                offer.take(rows) if i else offer,
                None if self.pools is None else given[POOL][rows],
            )
            best = tier.best(keys[i][rows], own, pool, tier.rule.most(self.n_slots, self.n_actions))
            fewest, is_led = tier.rule.fewest(self.n_slots), best.counts > 0
            for later, later_key in zip(self.tiers[i + 1 :], keys[i + 1 :], strict=True):
                if len(short := np.flatnonzero(is_led & (best.counts < fewest))):
                    more = later.best(later_key[rows[short]], own.take(short), None, fewest)
                    best = best.followed_by(more, short, fewest)
            yield tier, rows[is_led], replace(best, starts=best.starts[np.append(True, is_led)])
            if not len(rows := rows[~is_led]):
                break

    def runs_out(self, row: np.ndarray, given: Given) -> tuple[np.ndarray, np.ndarray]:
        """For each round: whether too few items are on offer, and whether too few are listed."""
        size = MAX_LISTED // self.width
        parts = [self._runs_out(row[part], _taken(given, part)) for part in slices(len(row), size)]
        is_bare, is_short = map(np.concatenate, zip(*parts, strict=True))
        return is_bare, is_short

    def _runs_out(self, row: np.ndarray, given: Given) -> tuple[np.ndarray, np.ndarray]:
        number, key, given = self._requests(row // self.n_slots, given)
        offer, counts = self._offer(given, len(key)), np.zeros(len(key), np.int64)
        is_by_rank, top_k = np.full(len(key), self.distinct), np.zeros(len(key), np.int64)
        if self._is_whole_softmax and self.towers is not None:
            counts = self.towers.n_known[key] - offer.skipped.counts
        for tier, rows, best in () if self._is_whole_softmax else self._best(key, given, offer):
            counts[rows], top_k[rows] = best.counts, tier.rule.top_k or 0
            is_by_rank[rows] |= tier.rule.is_best_first
        needed, sizes = (
            1 + row % self.n_slots * is_by_rank[number],
            offer.sizes_to(max(self.n_slots, top_k.max()))[number],
        )
        is_short = counts[number] < np.maximum(needed, np.minimum(top_k[number], sizes))
        is_random = self._explores(key, np.full(len(key), self.epsilon))[number, row % self.n_slots]
        return sizes < needed, (sizes >= needed) & is_short & (is_random < 1) & (
            not self.fills_at_random
        )

    @property
    def _is_whole_softmax(self) -> bool:
        """Of factors, over the catalogue, and the same in every slot."""
        is_plain = self.pools is None and self.n_slots == 1 and self.explore_slots is None
        is_plain = is_plain and self.towers is not None and not self.has_fallback
        return is_plain and self.temperature is not None and self.tiers[0].rule.top_k is None

    def _explores(self, key: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
        """By request and slot."""
        if self.explore_slots is None:
            return np.repeat(epsilon[:, None], self.n_slots, axis=1)
        slots = np.arange(self.n_slots) + (self.first_slot or 0)
        if self.first_slot is None and self.slots is not None:
            slots = self.slots[0][key, None]
        return epsilon[:, None] * np.isin(slots, self.explore_slots)

    def _shown(self, key: np.ndarray, given: Given) -> Shown:
        offer, epsilon = self._offer(given, len(key)), np.full(len(key), self.epsilon)
        own, slots = (
            sparse.csr_matrix((len(key) * self.n_slots, self.n_actions)),
            range(self.n_slots),
        )
        for tier, rows, best in self._best(key, given, offer):
            probs = tier.rule.probabilities(best, self.n_slots, self.n_actions)
            own, epsilon[rows] = (
                _placed(probs, (rows[:, None] * len(slots) + slots).ravel(), own),
                tier.epsilon,
            )
        explores = self._explores(key, epsilon)
        is_empty = (np.diff(own.indptr) == 0).reshape(explores.shape)
        if is_empty.any():
            has_room = offer.sizes_to(self.n_slots)[:, None] > np.multiply(slots, self.distinct)
            explores[is_empty] = (((explores == 1) | self.fills_at_random) & has_room)[is_empty]
        return Shown(own, explores, self.distinct, offer)

    def _in_rows(
        self, row: np.ndarray, given: Given
    ) -> tuple[sparse.csr_matrix, np.ndarray | None]:
        """As `Shown.mixed` gives them."""
        shares = (np.ones(len(row)), row, np.arange(len(row) + 1))
        if self.mixing is not None:
            own = row if self.first_slot is None else row % self.n_slots
            mixing = self.mixing[own]
            shares = (
                mixing.data,
                mixing.indices + np.repeat(row - own, np.diff(mixing.indptr)),
                mixing.indptr,
            )
        owner = np.repeat(np.arange(len(row)), np.diff(shares[2]))
        key, slot = np.divmod(shares[1], self.n_slots)
        number, key, given = self._requests(key, _taken(given, owner))
        of_slots = (shares[0], number.astype(np.int64) * self.n_slots + slot, shares[2])
        shape = (len(row), len(key) * self.n_slots)
        return self._shown(key, given).mixed(sparse.csr_matrix(of_slots, shape))

    def rows(self, row: np.ndarray, action: np.ndarray, given: Given) -> PolicyRows:
        if self._is_whole_softmax:
            return self._softmax(row, action, self._offer(given, len(row)))
        if self.mixing is not None and self.first_slot is not None:  # Pooled slots share a row.
            row = (
                row
                - row % self.n_slots
                + self.mixing.indices[self.mixing.indptr[row % self.n_slots]]
            )
        wanted, row, given = self._requests(row, given)
        parts = [
            self._in_rows(row[part], _taken(given, part))
            for part in slices(max(1, len(row)), MAX_LISTED // self.width)
        ]
        probs, factor = parts[0]
        if len(parts) > 1:
            probs = sparse.vstack([own for own, _ in parts], "csr")
            factors = [np.zeros(own.shape[0]) if each is None else each for own, each in parts]
            factor = np.concatenate(factors) if any(map(np.any, factors)) else None
        listed = Listed(probs.indptr[wanted], probs.indptr[wanted + 1], probs.indices, probs.data)
        if factor is None:
            return Mixture(self.name, action, self.n_actions, listed=listed)
        if self.pools is not None:
            own = Mixture(self.name, action, self.n_actions, listed=listed)
            return Pooled(own, self._offer(given, len(row)).sets.take(wanted), factor[wanted])
        if self.stock is not None:
            return Stocked(
                self.name, action, self.stock, given[ERA][wanted], listed, factor[wanted]
            )
        ones = np.ones((1, self.n_actions))
        return Mixture(self.name, action, self.n_actions, ones, None, listed, factor[wanted])


def _taken(given: Given, rows: np.ndarray | slice) -> Given:
    return {name: column[rows] for name, column in given.items()}


def _placed(
    part: sparse.csr_matrix, rows: np.ndarray, whole: sparse.csr_matrix
) -> sparse.csr_matrix:
    """`whole`, with `part` in these ascending rows."""
    counts = np.zeros(whole.shape[0] + 1, np.int64)
    counts[rows + 1] = np.diff(part.indptr)
    placed = sparse.csr_matrix((part.data, part.indices, counts.cumsum()), whole.shape)
    return whole + placed if whole.nnz else placed
