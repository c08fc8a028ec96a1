"""Which request each round is in, and how far down its list goes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .faults import Faults
from .log_view import LogView
from .roles import request_of, slot_numbers


def slots_of(log: LogView) -> np.ndarray:
    """Of every round. Bad rows are left for the decoding to report."""
    position = log.position
    assert position is not None
    return np.concatenate(
        [
            np.empty(0, np.int16),
            *(slot_numbers(c, position, Faults()) for c in log.chunks([position])),
        ]
    )


def requests_of(log: LogView) -> np.ndarray:
    """Every round's request, numbered from 0."""
    name, parts = log.roles.request or log.roles.place, [np.empty(0, np.uint64)]
    assert name is not None
    for chunk in log.chunks([name]):
        is_first = None if log.roles.request else chunk.columns[name].to_numpy() == 0
        parts.append(
            request_of(chunk, name, Faults()) if is_first is None else is_first.astype(np.uint64)
        )
    own = np.concatenate(parts)
    return pd.factorize(own if log.roles.request else own.cumsum())[0].astype(np.int32)


def last_slots(log: LogView) -> np.ndarray | None:
    """That of each round's list, or None if every slot is as common as any other."""
    counts = np.bincount(slot := slots_of(log))
    if len(set(counts[counts > 0])) <= 1:
        return None
    request = requests_of(log)
    return pd.Series(slot).groupby(request).max().to_numpy()[request]
