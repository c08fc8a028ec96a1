"""What propensities and a pool show of a logging policy that was not stated.

A slot whose propensity is 1 was bound to hold its item. Any other is taken to have drawn among the
rest of the pool. If it did so uniformly, this is the logging policy. If not, weighting a round by
this policy's probability over its propensity makes the log look as if it were. With no
propensities, every slot is taken to have been bound.
"""

from __future__ import annotations

import numpy as np

from ...numerics.categories import combine, representatives
from ...policies.keyed import Filters
from ...policies.served import ABSENT, DRAWN, Replayed
from ..items.catalogue import Items
from ..log.roles import slot_numbers
from ..log.table import LogTable

CERTAIN = 1 - 1e-6


def replay(log: LogTable, items: Items, filters: Filters) -> tuple[Replayed, np.ndarray] | None:
    """Return the implied logging policy, and each round's row of it.

    Return None if nothing is known to limit a round's choice. The decoding reports any bad rows.
    """
    table, roles = log.table, log.roles
    position = roles.position if roles.has_whole_lists else None
    if not (position or (roles.propensity and filters.names)):
        return None
    is_certain = np.ones(table.n_rows, bool)
    if roles.propensity is not None:
        is_certain = table.over_parts(lambda part: part.numbers(roles.propensity or "") >= CERTAIN)
    if not (filters.names or is_certain.any()):
        return None
    item = np.maximum(table.map(roles.action, items.ids.find), 0)
    if position:
        slots = range(max(log.slots.start, int(np.argmax(log.slot_counts > 0))), log.slots.stop)
        request = log.requests
        slot = slot_numbers(table, position) - slots.start
    else:
        slots = range(1)
        request = np.arange(len(item))
        slot = np.zeros(len(item), np.int16)

    held = np.full((request.max() + 1, len(slots)), ABSENT, np.int32)
    held[request[slot >= 0], slot[slot >= 0]] = np.where(is_certain, item, DRAWN)[slot >= 0]
    drawn = np.flatnonzero(~is_certain)
    has_repeats = any((column[request[drawn]] == item[drawn]).any() for column in held.T)
    key, n_keys = combine(list(held.T - ABSENT))
    policy = Replayed(
        name=roles.propensity or "the log",
        n_actions=len(items),
        filters=filters,
        n_slots=len(slots),
        first_slot=slots.start if position else None,
        distinct=not has_repeats,
        held=held[representatives(key, n_keys)],
    )
    return policy, key[request] * len(slots) + slot
