"""What propensities and a pool show of a logging policy that was not stated.

A slot whose propensity is 1 was bound to hold its item. Any other is taken to have drawn among the
rest of the pool. If it did so uniformly, this is the logging policy. If not, weighting a round by
this policy's probability over its propensity makes the log look as if it were. With no
propensities, every slot is taken to have been bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics.categories import combine, representatives
from ..policies.showing import Shown
from .items import Items
from .lengths import requests_of, slots_of
from .log_view import LogView
from .numbers import as_numbers
from .policy import Given
from .served import ServedPolicy
from .serving import Supply

CERTAIN = 1 - 1e-6
DRAWN, ABSENT = -1, -2


@dataclass(frozen=True, kw_only=True)
class Replayed(ServedPolicy):
    """`held` has, for each key and slot, the item or `DRAWN` or `ABSENT`."""

    held: np.ndarray
    of_round: np.ndarray  # Each round's row.

    @property
    def n_keys(self) -> int:
        return len(self.held)

    def _shown(self, key: np.ndarray, given: Given) -> Shown:
        held = self.held[key].ravel()
        items, starts = held[held >= 0], np.append(0, np.cumsum(held >= 0))
        own = sparse.csr_matrix((np.ones(len(items)), items, starts), (len(held), self.n_actions))
        explores = 1.0 * (held == DRAWN).reshape(-1, self.n_slots)
        return Shown(own, explores, self.distinct, self._offer(given, len(key)))


def replay(log: LogView, items: Items, supply: Supply) -> Replayed | None:
    """None if nothing limits a round's choice, as far as is known. Bad rows are left for later."""
    roles = log.roles
    position = roles.position if roles.has_lists and not roles.sample_weight else None
    if roles.propensity is None and position is None:
        return None
    if (
        roles.propensity
        and supply.is_whole
        and not (position and _has_certain_rounds(log, roles.propensity))
    ):
        return None
    parts = [(np.empty(0, np.int32), np.empty(0, bool))]
    for chunk in log.chunks([*filter(None, [roles.action, roles.propensity])]):
        is_certain = np.ones(len(chunk), bool)
        if roles.propensity is not None:
            is_certain = as_numbers(chunk.columns[roles.propensity], chunk.decimal) >= CERTAIN
        parts.append((np.maximum(items.ids.find(chunk.columns[roles.action]), 0), is_certain))
    item, is_certain = map(np.concatenate, zip(*parts, strict=True))
    if not len(item):
        return None
    request = requests_of(log) if position else np.arange(len(item))
    slot = slots_of(log) if position else np.ones(len(item), np.int16)
    first_slot = int(slot.min())
    slot, n_slots = slot - first_slot, int(slot.max()) - first_slot + 1
    held = np.full((request.max() + 1, n_slots), ABSENT, np.int32)
    held[request, slot] = np.where(is_certain, item, DRAWN)
    drawn = np.flatnonzero(~is_certain)
    has_repeats = any((column[request[drawn]] == item[drawn]).any() for column in held.T)
    key, n_keys = combine(list(held.T - ABSENT))
    return Replayed(
        roles.propensity or "the log",
        len(items),
        None,
        n_slots=n_slots,
        first_slot=first_slot if position else None,
        distinct=not has_repeats,
        **vars(supply),
        held=held[representatives(key, n_keys)],
        of_round=key[request] * n_slots + slot,
    )


def _has_certain_rounds(log: LogView, propensity: str) -> bool:
    chunks = log.chunks([propensity])
    return any((as_numbers(c.columns[propensity], c.decimal) >= CERTAIN).any() for c in chunks)
