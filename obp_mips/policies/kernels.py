"""Row kernels for policies."""

from __future__ import annotations

import numpy as np

from ..numerics.compiling import kernel
from ..validation import SUM_TOLERANCE


@kernel
def scan(block: np.ndarray, mass: np.ndarray, sums: np.ndarray) -> None:
    """Add the rows to `mass`. Write to `sums` each row's total and its count of entries <= 0."""
    for i in range(len(block)):
        row = block[i]
        total, not_positive = 0.0, 0
        for a in range(len(row)):
            total += row[a]
            mass[a] += row[a]
            not_positive += row[a] <= 0
        sums[i, 0], sums[i, 1] = total, not_positive


@kernel
def settle(block: np.ndarray, sums: np.ndarray, action: np.ndarray, logged: np.ndarray) -> int:
    """After `scan`, fill `logged`. Return how many rows have a zero, or -1 if one is invalid."""
    for i in range(len(block)):
        row, negative = block[i], 0
        for a in range(len(row) if sums[i, 1] else 0):
            negative += row[a] < 0
        if negative or not abs(sums[i, 0] - 1) <= SUM_TOLERANCE:
            return -1
        logged[i] = row[action[i]]
    return np.count_nonzero(sums[:, 1])


@kernel
def invert(block: np.ndarray, uniforms: np.ndarray, drawn: np.ndarray) -> None:
    """Write the action at which each row's CDF passes each of its ascending uniforms."""
    for i in range(len(block)):
        row = block[i]
        a, last, cdf = -1, 0, 0.0
        for j in range(uniforms.shape[1]):
            while cdf <= uniforms[i, j] and a + 1 < len(row):
                a += 1
                cdf += row[a]
                if row[a] > 0:
                    last = a
            drawn[i, j] = last


@kernel
def draw_in_stock(
    start: np.ndarray,
    stop: np.ndarray,
    actions: np.ndarray,
    probs: np.ndarray,
    share: np.ndarray,
    spans: np.ndarray,
    sizes: np.ndarray,
    period: np.ndarray,
    uniforms: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Draw listed items by inverting their CDF, and the other items in stock by rejection."""
    marks = np.full(len(spans), -1, np.int32)
    for i in range(len(start)):
        listed, cdf = actions[start[i] : stop[i]], np.cumsum(probs[start[i] : stop[i]] + share[i])
        marks[listed] = i
        on_list = cdf[-1] if len(cdf) else 0.0
        total = on_list + share[i] * (sizes[period[i]] - len(listed))
        for j in range(uniforms.shape[1]):
            u = uniforms[i, j] * total * (1 - 1e-12)
            if u < on_list:
                drawn[i, j] = listed[np.searchsorted(cdf, u, side="right")]
                continue
            state = np.uint64((u - on_list) / (total - on_list) * 2.0**63) << np.uint64(1)
            while True:
                item = int((state >> np.uint64(11)) * 2.0**-53 * len(spans))
                if marks[item] != i and spans[item, 0] <= period[i] < spans[item, 1]:
                    break
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            drawn[i, j] = item


@kernel
def first_bad_row(
    starts: np.ndarray, actions: np.ndarray, probs: np.ndarray, n_actions: int
) -> int:
    """Return the first row that is not a distribution over distinct actions in range, or -1."""
    seen_in = np.full(n_actions, -1, np.int32)
    for i in range(len(starts) - 1):
        total = 0.0
        for entry in range(starts[i], starts[i + 1]):
            a = actions[entry]
            if a < 0 or a >= n_actions or seen_in[a] == i or probs[entry] < 0:
                return i
            seen_in[a] = i
            total += probs[entry]
        if not abs(total - 1) <= SUM_TOLERANCE:
            return i
    return -1
