"""The part of a candidate that a log can judge, with the logging policy's choice elsewhere.

Slot k keeps the candidate's P_k on the items that the log can hold, and has u_k left. That goes to
the logging policy's own Q_k. An item that the candidate has moved to another slot is not shown
twice: the logging policy's items that lost their slots take its place, in their order.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..log import Log
from ..numerics.threads import slices
from .base import MAX_LISTED, Policy, PolicyRows
from .shortlist import Listed, Shortlist


@dataclass(frozen=True)
class Safe(Policy):
    """The `target` where the log can judge it, and the `logging` policy elsewhere.

    The `slots` are pooled, so that an item logged in one informs them all. `pooled_logging` is the
    logging policy's mixture of them, and its support is what the log can judge.
    """

    target: Policy
    logging: Policy
    pooled_logging: Policy
    slots: tuple[int, ...]
    n_actions: int
    shares: Mapping[int, float] | None = None

    @property
    def width(self) -> int:
        return self.logging.width

    def pooled(self, shares: Mapping[int, float]) -> Safe:
        return replace(self, shares=shares)

    def _blocks(self, log: Log) -> list[tuple[slice, Log, sparse.csr_matrix]]:
        """Split the log into blocks that fit in memory: their rows, rounds and logging support."""
        support = self.pooled_logging.at(log, "logging").listing()
        assert support is not None
        support.eliminate_zeros()
        size = MAX_LISTED // (np.diff(support.indptr).max() * (len(self.slots) + 1))
        return [(rows, log.take(rows), support[rows]) for rows in slices(len(log), size)]

    def _in_slots(
        self, log: Log, support: sparse.csr_matrix
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the items in the `support`, their safe probabilities, and the target's kept mass.

        The shapes are `(rounds, items)`, `(slots, rounds, items)` and `(slots, rounds)`. If some
        round's own slot is not pooled, one more slot at the end stands for it.
        """
        sizes = np.diff(support.indptr)
        is_there = np.arange(sizes.max()) < sizes[:, None]
        items = np.zeros(is_there.shape, np.int32)
        items[is_there] = support.indices
        pairs = []  # The target's probabilities and the logging policy's.
        policies = self.target, self.logging
        if self.slots:
            mask = is_there
            if log.last_slot is not None:
                has_slot = np.array(self.slots)[:, None] <= log.last_slot
                mask = has_slot[..., None] & is_there
            pairs.append([mask * policy.in_slots(log, self.slots, items) for policy in policies])
        if not self.slots or not np.isin(np.asarray(log.slot), self.slots).all():
            unpooled = (policy.at(log, "policy") for policy in policies)
            pairs.append([is_there * rows.probabilities(items)[None] for rows in unpooled])
        probs = np.concatenate([_filled(kept, logging) for kept, logging in pairs])
        return items, probs, np.concatenate([kept.sum(axis=2) for kept, _ in pairs])

    def _logged_slot(self, log: Log) -> np.ndarray:
        """Return the index of each round's logged slot among the slots of `_in_slots`."""
        if not self.slots:
            return np.zeros(len(log), np.intp)
        is_logged = np.array(self.slots)[:, None] == log.slot
        return np.where(is_logged.any(axis=0), is_logged.argmax(axis=0), len(self.slots))

    def kept(self, log: Log) -> np.ndarray:
        """Return, by round, the target's probability of the items that the log can hold."""
        masses = []
        for _, block, support in self._blocks(log):
            _, _, by_slot = self._in_slots(block, support)
            masses.append(by_slot[self._logged_slot(block), np.arange(len(block))])
        return np.concatenate(masses)

    def at(self, log: Log, name: str) -> PolicyRows:
        matrices = []
        for _, block, support in self._blocks(log):
            items, by_slot, _ = self._in_slots(block, support)
            slot = self._logged_slot(block)
            probs = by_slot[slot, np.arange(len(block))]
            if self.shares is not None:
                shares = [self.shares.get(k, 0) for k in self.slots]
                mixed = np.tensordot(shares, by_slot[: len(self.slots)], 1)
                probs = np.where(slot[:, None] < len(self.slots), mixed, probs)
            row, place = np.nonzero(probs > 1e-12)
            entries = probs[row, place], (row, items[row, place])
            matrices.append(sparse.csr_matrix(entries, support.shape))
        listed = Listed.of(sparse.vstack(matrices, "csr"))
        return Shortlist(name, log.action, self.n_actions, listed)

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        chances = np.empty((len(slots), *actions.shape))
        places = [self.slots.index(slot) for slot in slots]
        for rows, block, support in self._blocks(log):
            items, probs, _ = self._in_slots(block, support)
            is_action = actions[rows, :, None] == items[:, None]
            chances[:, rows] = np.einsum("kiw,iaw->kia", probs[places], is_action)
        return chances


def _filled(kept: np.ndarray, logging: np.ndarray) -> np.ndarray:
    """Return the target's `kept` probabilities, with the rest of each slot filled from `logging`.

    All three arrays are slots x rounds x items.
    """
    left = np.maximum(logging.sum(axis=2) - kept.sum(axis=2), 0)[..., None]
    unused = np.maximum(1 - kept.sum(axis=0), 0)
    unmoved = logging * np.minimum(left, unused)
    displaced = logging * unused - unmoved  # Items that lost their slot to the target.
    vacated = logging * left - unmoved  # Items that the target shows in another slot.
    needed, spare = vacated.sum(axis=2), displaced.sum(axis=2)
    # How much of each slot's need each other slot's items meet, when both are taken in order.
    need_end, spare_end = needed.cumsum(axis=0)[:, None], spare.cumsum(axis=0)
    overlap_start = np.maximum(need_end - needed[:, None], spare_end - spare)
    met = np.maximum(np.minimum(need_end, spare_end) - overlap_start, 0)
    moved = np.einsum("kji,jiw->kiw", met / np.where(spare > 0, spare, 1), displaced)
    unmet = 1 - met.sum(axis=1) / np.where(needed > 0, needed, 1)
    return kept + unmoved + moved + vacated * unmet[..., None]
