"""The ways of showing: from a request's best items to each slot's probabilities.

A slot k first gets its own distribution P_k. With chance e_k it then explores among the n eligible
items instead. If no item may be shown twice, the slots that explore draw without replacement among
the items that the others keep. With H the sum of all P_j, and X that over the slots that may
explore:

pi_k = (1 - e_k) P_k + e_k (u (1 - H + P_k) + v (X - P_k))

u is the mean of 1 / (the number of items drawn among). v is the same where one given other slot
explores too, times the chance of that. Without that rule, u = 1 / n, and H and X drop out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import comb

from ..numerics import ragged
from .eligible import Eligible
from .ordering import Ordered
from .without_replacement import slot_probabilities


@dataclass(frozen=True)
class Rule:
    """How the best items fill the slots, with the options of `Ranked`.

    With no `top_k` or `temperature`, the k-th slot has the k-th best item.
    """

    top_k: int | None = None
    temperature: float | None = None
    distinct: bool = False

    @property
    def is_best_first(self) -> bool:
        return self.top_k is None and self.temperature is None

    def fewest(self, n_slots: int) -> int:
        """Return how many items it needs to fill the slots."""
        return self.top_k or (n_slots if self.is_best_first or self.distinct else 1)

    def most(self, n_slots: int, n_actions: int) -> int:
        """Return how many of the best items it can ever show."""
        return n_slots if self.is_best_first else self.top_k or n_actions

    def probabilities(self, best: Ordered, n_slots: int, n_actions: int) -> sparse.csr_matrix:
        """Return P, with a row for each slot of each request."""
        shape = len(best.counts) * n_slots, n_actions
        first = best.row * n_slots  # For each item, the row of its request's first slot.
        if self.is_best_first:
            return sparse.csr_matrix((np.ones(len(first)), (first + best.ranks, best.items)), shape)
        logits = np.zeros(len(first))
        if self.temperature is not None:
            with np.errstate(over="ignore"):
                logits = (best.scores - best.scores[best.starts[best.row]]) / self.temperature
        if self.distinct and n_slots > 1:
            probs = slot_probabilities(best.starts, logits, n_slots)
        else:
            odds = np.exp(logits)
            probs = np.tile(odds / np.bincount(first, odds)[first], (n_slots, 1)).T
        entry, slot = np.nonzero(probs)
        entries = probs[entry, slot], (first[entry] + slot, best.items[entry])
        return sparse.csr_matrix(entries, shape)


@dataclass(frozen=True)
class Shown:
    """Some requests' slots: `chosen` is P, and `explores` has e, with a row per request.

    A request's slots that have a P and may explore share one e. One with no P has an e of 0 or 1.
    """

    chosen: sparse.csr_matrix
    explores: np.ndarray
    distinct: bool
    eligible: Eligible

    def mixed(self, shares: sparse.csr_matrix) -> tuple[sparse.csr_matrix, np.ndarray]:
        """Return the mixture of the slots' pi for each row of `shares`, in two parts.

        The first is the listed probabilities. The second is the floor's probability of each item in
        the pool or, with no pool, in stock.
        """
        if not self.explores.any():
            return shares @ self.chosen, np.zeros(shares.shape[0])
        e = self.explores
        n = np.maximum(self.eligible.sizes, 1)[:, None]
        if self.distinct:
            is_filled = (np.diff(self.chosen.indptr) > 0).reshape(e.shape)
            may_explore = is_filled & (e > 0)
            u, v = _chances(n, is_filled, may_explore, e)
            explored = (shares @ _by_request(e * u)).tocsr()
            of_chosen = shares @ sparse.diags((1 - e + e * (u - v)).ravel())
            of_chosen -= explored @ _by_request(is_filled).T
            of_chosen += shares @ _by_request(e * v) @ _by_request(may_explore).T
        else:
            u = 1 / n
            explored = (shares @ _by_request(e * u)).tocsr()
            of_chosen = shares @ sparse.diags((1.0 - e).ravel())
        probs = of_chosen.tocsr() @ self.chosen
        if self.eligible.pool is None:
            probs -= explored @ self.eligible.passed_over
        return probs, explored @ np.ones(len(e))


def _by_request(values: np.ndarray) -> sparse.csr_matrix:
    """Return a matrix with a row for each slot, and its value in the column of its request."""
    n_requests, n_slots = values.shape
    flat = values.ravel()
    slots = np.flatnonzero(flat)
    entries = flat[slots].astype(float), slots // n_slots, ragged.offsets(flat != 0)
    return sparse.csr_matrix(entries, (values.size, n_requests))


def _chances(
    n: np.ndarray, is_filled: np.ndarray, may_explore: np.ndarray, e: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return u and v of the module's formula, by request and slot."""
    epsilon = (e * may_explore).max(axis=1, keepdims=True)
    free = n - is_filled.sum(axis=1, keepdims=True) + is_filled
    others = may_explore.sum(axis=1, keepdims=True) - may_explore
    if not (others * e).any():  # No two slots explore.
        return 1 / np.maximum(free, 1), 0 * e

    def mean_inverse(size: np.ndarray, n_others: np.ndarray) -> np.ndarray:
        """Return the mean of 1 / (size + k), where k of `n_others` slots explore.

        Each other slot that explores frees its own item.
        """
        total = np.zeros(e.shape)
        for k in range(n_others.max() + 1):
            ways = comb(np.arange(n_others.max() + 1), k)[n_others]
            chance = ways * epsilon**k * (1 - epsilon) ** np.maximum(n_others - k, 0)
            total += chance / np.maximum(size + k, 1)
        return total

    v = epsilon * mean_inverse(free + 1, np.maximum(others - 1, 0)) * (others > 0)
    return mean_inverse(free, others), v
