"""The hash that `pandas.util.hash_array` gives text.

pandas needs a Python object for each cell, and holds the GIL. So a long log is hashed straight
from Arrow's buffers.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from .compiling import exact_kernel, is_worth_compiling

U = np.uint64
_KEY = np.frombuffer(b"0123456789123456", "<u8")
_START = np.frombuffer(b"somepseudorandomlygeneratedbytes", ">u8") ^ np.tile(_KEY, 2)


def hash_text(text: pa.Array) -> np.ndarray:
    """A 64-bit hash of each cell. A null has any hash."""
    if not is_worth_compiling(8 * len(text)):
        cells = text.fill_null("").to_numpy(zero_copy_only=False)
        return pd.util.hash_array(cells, categorize=False)
    text = text.cast(pa.large_string())
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int64)[text.offset :][: len(text) + 1]
    return _sip_hash(np.frombuffer(data or b"", np.uint8), starts)


@exact_kernel
def _sip_hash(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """SipHash-2-4 (Aumasson and Bernstein, 2012) of each run of bytes, then SplitMix64's mix."""
    out = np.empty(len(starts) - 1, U)
    for i in range(len(out)):
        v0, v1, v2, v3 = _START[0], _START[1], _START[2], _START[3]
        size = starts[i + 1] - starts[i]
        for first in range(0, size + 9, 8):  # Each word of 8 bytes, and then the finalization.
            is_final = first > size
            word = U(size) << U(56) if size - 8 < first <= size else U(0)
            for j in range(min(8, size - first)):
                word |= U(data[U(starts[i] + first + j)]) << U(8 * j)
            v2, v3 = v2 ^ U(255 * is_final), v3 ^ word
            for _ in range(4 if is_final else 2):
                v0, v2 = v0 + v1, v2 + v3
                v1, v3 = (v1 << U(13) | v1 >> U(51)) ^ v0, (v3 << U(16) | v3 >> U(48)) ^ v2
                v0, v2 = (v0 << U(32) | v0 >> U(32)) + v3, v2 + v1
                v1, v3 = (v1 << U(17) | v1 >> U(47)) ^ v2, (v3 << U(21) | v3 >> U(43)) ^ v0
                v2 = v2 << U(32) | v2 >> U(32)
            v0 ^= word
        z = v0 ^ v1 ^ v2 ^ v3
        z = (z ^ z >> U(30)) * U(0xBF58476D1CE4E5B9)
        z = (z ^ z >> U(27)) * U(0x94D049BB133111EB)
        out[i] = z ^ z >> U(31)
    return out
