"""Random choices that depend on a round's number alone.

They come out the same however a log is split into parts, and follow no pattern in its row order.
"""

from __future__ import annotations

import math
import zlib

import numpy as np

from .threads import slices

Rows = np.ndarray | slice

HASHED_AT_ONCE = 2**15  # So many stay in the cache.


def uniforms(units: np.ndarray, seed: int, purpose: str) -> np.ndarray:
    """One number in [0, 1) for each integer. Each purpose has a stream of its own."""
    salt = np.uint64((seed * 2**32 + zlib.crc32(purpose.encode())) * 0xD1342543DE82EF95 % 2**64)
    out = np.empty(len(units))
    for rows in slices(len(units), HASHED_AT_ONCE):
        out[rows] = _split_mix(units[rows].astype(np.uint64), salt)
    return out


def as_integers(numbers: range | np.ndarray) -> np.ndarray:
    return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers


def sample(numbers: range | np.ndarray, most: int) -> np.ndarray:
    """Return the ascending places of the `most` numbers with the lowest hashes, or of them all."""
    if len(numbers) <= most:
        return np.arange(len(numbers))
    rows = reservoir(numbers, most, len(numbers))
    kept = rows + numbers.start if isinstance(numbers, range) else numbers[rows]
    hashes = uniforms(kept, 0, "sample")
    return rows[hashes <= np.partition(hashes, most - 1)[most - 1]]


def reservoir(numbers: range | np.ndarray, most: int, among: int) -> np.ndarray:
    """Return the places of the numbers that could be in a `sample` from `among` numbers or more."""
    ceiling = (most + 8 * math.sqrt(most) + 30) / among  # Too low once in 10^15 logs.
    places = []
    for rows in slices(len(numbers), HASHED_AT_ONCE):
        hashes = uniforms(as_integers(numbers[rows]), 0, "sample")
        places.append(rows.start + np.flatnonzero(hashes < ceiling))
    return np.concatenate(places)


def _split_mix(z: np.ndarray, salt: np.uint64) -> np.ndarray:
    """Evaluate SplitMix64 (Steele, Lea and Flood, 2014) at the places `z`, which it overwrites."""
    z *= np.uint64(0x9E3779B97F4A7C15)
    z += salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    z ^= z >> np.uint64(31)
    z >>= np.uint64(11)
    return z.view(np.int64) * 2.0**-53
