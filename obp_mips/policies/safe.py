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
    """The `slots` inform each other, and `pooled_logging` is the mixture of them."""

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

    def _support(self, log: Log) -> sparse.csr_matrix:
        support = self.pooled_logging.at(log, "logging").listing()
        assert support is not None
        support.eliminate_zeros()
        return support

    def _in_slots(
        self, log: Log, support: sparse.csr_matrix
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The items that can be logged; their probabilities in each slot; and the mass kept there.

        The last slot stands for each round's own, if that is not pooled.
        """
        is_there = np.arange(np.diff(support.indptr).max()) < np.diff(support.indptr)[:, None]
        items = np.zeros(is_there.shape, np.int32)
        items[is_there] = support.indices
        pair, parts = (self.target, self.logging), []
        if self.slots:
            has = True if log.last_slot is None else np.array(self.slots)[:, None] <= log.last_slot
            parts.append(
                [
                    np.expand_dims(has, -1) * is_there * one.in_slots(log, self.slots, items)
                    for one in pair
                ]
            )
        if not self.slots or not np.isin(np.asarray(log.slot), self.slots).all():
            parts.append(
                [is_there * one.at(log, "policy").probabilities(items)[None] for one in pair]
            )
        probs = np.concatenate([_filled(*part) for part in parts])
        return items, probs, np.concatenate([kept.sum(axis=2) for kept, _ in parts])

    def _own(self, log: Log) -> np.ndarray:
        """Each round's place among the slots of `_in_slots`."""
        is_own = (
            np.array(self.slots)[:, None] == log.slot if self.slots else np.zeros((0, len(log)))
        )
        return np.argmax(np.vstack([is_own, np.ones(len(log))]), axis=0)

    def _parts(self, log: Log) -> list[tuple[slice, Log, sparse.csr_matrix]]:
        support = self._support(log)
        size = MAX_LISTED // (np.diff(support.indptr).max() * (len(self.slots) + 1))
        return [(rows, log.take(rows), support[rows]) for rows in slices(len(log), size)]

    def kept(self, log: Log) -> np.ndarray:
        """By round, the probability of the candidate's choices that the log can hold."""
        each = (
            self._in_slots(part, support)[2][self._own(part), np.arange(len(part))]
            for _, part, support in self._parts(log)
        )
        return np.concatenate(list(each))

    def at(self, log: Log, name: str) -> PolicyRows:
        parts = []
        for _, part, support in self._parts(log):
            (items, by_slot, _), slot = self._in_slots(part, support), self._own(part)
            probs = by_slot[slot, np.arange(len(part))]
            if self.shares is not None:
                mixed = np.tensordot(
                    [self.shares.get(k, 0) for k in self.slots], by_slot[: len(self.slots)], 1
                )
                probs = np.where(slot[:, None] < len(self.slots), mixed, probs)
            row, place = np.nonzero(probs > 1e-12)
            parts.append(
                sparse.csr_matrix((probs[row, place], (row, items[row, place])), support.shape)
            )
        return Shortlist(name, log.action, self.n_actions, Listed.of(sparse.vstack(parts, "csr")))

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        out, places = np.empty((len(slots), *actions.shape)), [self.slots.index(k) for k in slots]
        for rows, part, support in self._parts(log):
            items, probs, _ = self._in_slots(part, support)
            out[:, rows] = np.einsum(
                "kiw,iaw->kia", probs[places], actions[rows, :, None] == items[:, None]
            )
        return out


def _filled(kept: np.ndarray, logging: np.ndarray) -> np.ndarray:
    """Each array is slots x rounds x items."""
    left = np.maximum(logging.sum(axis=2) - kept.sum(axis=2), 0)[..., None]
    unused = np.maximum(1 - kept.sum(axis=0), 0)
    unmoved = logging * np.minimum(left, unused)
    free = logging * unused - unmoved
    needed, spare = (logging * left - unmoved).sum(axis=2), free.sum(axis=2)
    # How much of each slot's need each other slot's items meet, when both are taken in order.
    ends, others = needed.cumsum(axis=0)[:, None], spare.cumsum(axis=0)
    met = np.maximum(
        np.minimum(ends, others) - np.maximum(ends - needed[:, None], others - spare), 0
    )
    moved = np.einsum("kji,jiw->kiw", met / np.where(spare > 0, spare, 1), free)
    unmet = 1 - met.sum(axis=1) / np.where(needed > 0, needed, 1)
    return kept + unmoved + moved + (logging * left - unmoved) * unmet[..., None]
