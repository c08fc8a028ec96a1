"""The hash that `pandas.util.hash_array` gives text, straight from Arrow's buffers.

pandas needs a Python object for each cell, which is slower and holds the GIL.
"""

from __future__ import annotations

import numpy as np

from .threads import inlined, kernel

U = np.uint64
_KEY = np.frombuffer(b"0123456789123456", "<u8")
_START = np.frombuffer(b"somepseudorandomlygeneratedbytes", ">u8") ^ np.tile(_KEY, 2)


@inlined
def _turn(a: U, b: U, bits: int) -> tuple[U, U]:
    a += b
    return a, (b << U(bits) | b >> U(64 - bits)) ^ a


@inlined
def _rounds(v0: U, v1: U, v2: U, v3: U, count: int) -> tuple[U, U, U, U]:
    for _ in range(count):
        v0, v1 = _turn(v0, v1, 13)
        v2, v3 = _turn(v2, v3, 16)
        v0, v3 = _turn(v0 << U(32) | v0 >> U(32), v3, 21)
        v2, v1 = _turn(v2, v1, 17)
        v2 = v2 << U(32) | v2 >> U(32)
    return v0, v1, v2, v3


@kernel
def hash_cells(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """SipHash-2-4 (Aumasson and Bernstein, 2012) of each run of bytes, then SplitMix64's mix."""
    out = np.empty(len(starts) - 1, U)
    for i in range(len(out)):
        v0, v1, v2, v3 = _START[0], _START[1], _START[2], _START[3]
        size = starts[i + 1] - starts[i]
        for first in range(0, size + 1, 8):
            word = U(size) << U(56) if first + 8 > size else U(0)
            for j in range(min(8, size - first)):
                word |= U(data[U(starts[i] + first + j)]) << U(8 * j)
            v0, v1, v2, v3 = _rounds(v0, v1, v2, v3 ^ word, 2)
            v0 ^= word
        v0, v1, v2, v3 = _rounds(v0, v1, v2 ^ U(255), v3, 4)
        z = v0 ^ v1 ^ v2 ^ v3
        z = (z ^ z >> U(30)) * U(0xBF58476D1CE4E5B9)
        z = (z ^ z >> U(27)) * U(0x94D049BB133111EB)
        out[i] = z ^ z >> U(31)
    return out
