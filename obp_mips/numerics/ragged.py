"""Rows of different lengths in one array: row i is `values[start[i]:stop[i]]`.

Each function is written in NumPy, and again as a loop for long logs: see `compiling.py`.
"""

from __future__ import annotations

import numpy as np

from .compiling import exact_kernel, is_worth_compiling

MAX_INSERTED = 256  # For a longer result, sorting is faster than insertion.


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where rows of these lengths start if they follow each other, and then where the last ends."""
    return np.append(0, np.cumsum(lengths))


def entries(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of every entry of every row, in order, and its place in the array."""
    lengths = stop - start
    row = np.repeat(np.arange(len(start)), lengths)
    place = np.arange(len(row))
    place += (stop - np.cumsum(lengths)).take(row)
    return row, place


def concatenated(start: np.ndarray, stop: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the rows' values, one row after another."""
    size = (stop - start).sum()
    if is_worth_compiling(size):
        return _concatenated(start, stop, values, np.empty(size, values.dtype))
    return values[entries(start, stop)[1]]


@exact_kernel
def _concatenated(
    start: np.ndarray, stop: np.ndarray, values: np.ndarray, out: np.ndarray
) -> np.ndarray:
    taken = np.uint64(0)
    for i in range(len(start)):
        for place in range(np.uint64(start[i]), np.uint64(stop[i])):
            out[taken] = values[place]
            taken += np.uint64(1)
    return out


def bisect(
    start: np.ndarray, stop: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Find in each ascending row the place of the first value above `wanted`, or else its stop."""
    low, size = start.astype(np.int64), (stop - start).astype(np.int64)
    if is_worth_compiling(len(low)):
        return _bisect(low, size, values, wanted)
    while size.any():
        half = size // 2
        is_past = (values.take(low + half, mode="clip") <= wanted) & (size > 0)
        low += is_past * (size - half)
        size = half
    return low


@exact_kernel
def _bisect(
    low: np.ndarray, size: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The searches go in step, 64 at a time, so that they wait for memory together."""
    for first in range(0, len(low), 64):
        is_open = True
        while is_open:
            is_open = False
            for i in range(np.uint64(first), np.uint64(min(first + 64, len(low)))):
                if size[i]:
                    half = size[i] >> 1
                    low[i] += (values[np.uint64(low[i] + half)] <= wanted[i]) * (size[i] - half)
                    size[i] = half
                    is_open |= half > 0
    return low


def matching_sums(
    start: np.ndarray,
    stop: np.ndarray,
    items: np.ndarray,
    wanted: np.ndarray,
    weights: np.ndarray | None = None,
    labels: np.ndarray | None = None,
) -> np.ndarray:
    """For each number in `wanted[i]`, count the items of row i that equal it.

    With `weights`, sum those items' weights instead. With `labels`, an item stands for its label.
    """
    out = np.empty(wanted.shape)
    if is_worth_compiling((stop - start).sum() * (1 + wanted.shape[1] // 4)):
        return _matching_sums(start, stop, items, wanted, weights, labels, out)
    row, place = entries(start, stop)
    label = items[place] if labels is None else labels[items[place]]
    for j, column in enumerate(wanted.T):
        matches = np.flatnonzero(label == column[row])
        matched = None if weights is None else weights[place[matches]]
        out[:, j] = np.bincount(row[matches], matched, len(out))
    return out


@exact_kernel
def _matching_sums(
    start: np.ndarray,
    stop: np.ndarray,
    items: np.ndarray,
    wanted: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray | None,
    out: np.ndarray,
) -> np.ndarray:
    for i in range(len(start)):
        for j in range(wanted.shape[1]):
            sought, count, total = wanted[i, j], 0, 0.0
            for place in range(np.uint64(start[i]), np.uint64(stop[i])):
                label = items[place] if labels is None else labels[np.uint32(items[place])]
                if weights is None:
                    count += label == sought
                elif label == sought:
                    total += weights[place]
            out[i, j] = count + total
    return out


def add_by_item(
    start: np.ndarray,
    stop: np.ndarray,
    items: np.ndarray,
    weights: np.ndarray | None,
    factors: np.ndarray,
    totals: np.ndarray,
) -> None:
    """To each item's total, add the factor of each row that has it, times any weight there."""
    if is_worth_compiling((stop - start).sum()):
        _add_by_item(start, stop, items, weights, factors, totals)
        return
    row, place = entries(start, stop)
    np.add.at(totals, items[place], factors[row] * (1 if weights is None else weights[place]))


@exact_kernel
def _add_by_item(
    start: np.ndarray,
    stop: np.ndarray,
    items: np.ndarray,
    weights: np.ndarray | None,
    factors: np.ndarray,
    totals: np.ndarray,
) -> None:
    for i in range(len(start)):
        if factors[i]:
            for place in range(np.uint64(start[i]), np.uint64(stop[i])):
                weight = 1.0 if weights is None else weights[place]
                totals[np.uint32(items[place])] += factors[i] * weight


def best_places(starts: np.ndarray, items: np.ndarray, scores: np.ndarray, most: int) -> np.ndarray:
    """Return the places of each row's `most` highest scores, from the highest down.

    Row i is `starts[i]:starts[i + 1]`. A tie goes to the lower item.
    """
    lengths = np.diff(starts)
    kept = np.minimum(lengths, most)
    if kept.max(initial=0) <= MAX_INSERTED and is_worth_compiling(len(items)):
        return _best_places(starts, items, scores, offsets(kept), np.empty(kept.sum(), np.int64))
    order = np.lexsort((items, -scores, np.repeat(np.arange(len(lengths)), lengths)))
    return order[entries(starts[:-1], starts[:-1] + kept)[1]]


@exact_kernel
def _best_places(
    starts: np.ndarray, items: np.ndarray, scores: np.ndarray, firsts: np.ndarray, out: np.ndarray
) -> np.ndarray:
    for i in range(len(starts) - 1):
        for place in range(starts[i], starts[i + 1]):
            j, score = min(firsts[i] + place - starts[i], firsts[i + 1]), scores[place]
            while j > firsts[i]:
                other = out[j - 1]
                if score < scores[other]:
                    break
                if score == scores[other] and items[place] >= items[other]:
                    break
                if j < firsts[i + 1]:
                    out[j] = other
                j -= 1
            if j < firsts[i + 1]:
                out[j] = place
    return out
