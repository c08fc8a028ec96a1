"""Row kernels for p(e|a) = prod_k table[index[k], a].

Each factor is divided by the logged action's own, which cancels in a weight. The logged action
then has likelihood 1 and the others have their likelihood ratio against it, so hundreds of
dimensions neither underflow nor need logarithms.

The logged action's likelihood is then replaced by the product of `leave_one_out`. That is 1
for a known table; a fitted table uses it to take a round's own embedding back out of the counts.
"""

from __future__ import annotations

import numpy as np

from ...numerics.compiling import kernel

# Actions per tile of `drop_one`, whose running products must stay in the first-level cache.
TILE = 128


@kernel
def _multiply(
    table: np.ndarray, index: np.ndarray, action: int, dims: np.ndarray, out: np.ndarray
) -> None:
    """Write each action's likelihood over `dims`, relative to that of `action`."""
    out[:] = 1.0
    # Two dimensions per pass halves the stores, which are what this loop waits for.
    for k in range(0, len(dims) - 1, 2):
        first, second = table[index[dims[k]]], table[index[dims[k + 1]]]
        scale = 1 / first[action] / second[action]
        for a in range(len(out)):
            out[a] *= first[a] * scale * second[a]
    if len(dims) % 2:
        last = table[index[dims[-1]]]
        scale = 1 / last[action]
        for a in range(len(out)):
            out[a] *= last[a] * scale


@kernel
def marginals(
    table: np.ndarray,
    index: np.ndarray,
    leave_one_out: np.ndarray,
    action: np.ndarray,
    dims: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
    mass: np.ndarray | None,
    sums: np.ndarray | None,
) -> None:
    """`out[p, i]`: the likelihood over `dims`, summed under row i of each of two policies.

    The sum multiplies three factors as it goes, so up to three dimensions need no store at all.
    Given `mass` and `sums`, it also does each policy's `scan`, while it waits for the memory.
    """
    rest = np.ones(table.shape[1])
    for i in range(len(index)):
        row, logged = index[i], action[i]
        if len(dims) > 3:
            _multiply(table, row, logged, dims[2:], rest)
        f0 = table[row[dims[0]]]
        f1 = table[row[dims[1]]] if len(dims) > 1 else rest
        f2 = table[row[dims[2]]] if len(dims) == 3 else rest
        first_row, second_row = first[i], second[i]
        first_sum = second_sum = first_total = second_total = 0.0
        first_low = second_low = 0
        if mass is not None:
            first_mass, second_mass = mass[0], mass[1]
        for a in range(len(rest)):
            p, q, likelihood = first_row[a], second_row[a], f0[a] * f1[a] * f2[a] * (a != logged)
            first_sum, second_sum = first_sum + p * likelihood, second_sum + q * likelihood
            if mass is not None:
                first_total, second_total = first_total + p, second_total + q
                first_low, second_low = first_low + (p <= 0), second_low + (q <= 0)
                first_mass[a] += p
                second_mass[a] += q
        if sums is not None:
            sums[0, i, 0], sums[0, i, 1] = first_total, first_low
            sums[1, i, 0], sums[1, i, 1] = second_total, second_low
        scale, logged_likelihood = 1 / f0[logged] / f1[logged] / f2[logged], 1.0
        for k in dims:
            logged_likelihood *= leave_one_out[i, k]
        out[0, i] = first_sum * scale + first_row[logged] * logged_likelihood
        out[1, i] = second_sum * scale + second_row[logged] * logged_likelihood


@kernel
def drop_one(
    table: np.ndarray,
    index: np.ndarray,
    leave_one_out: np.ndarray,
    action: np.ndarray,
    dims: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out[p, k, i]`: `marginals` over `dims` without `dims[k]`, for every k at once.

    Leaving one factor out is the product of those before it and those after it. That is linear in
    the number of dimensions, and needs no division by a probability that may be zero.
    """
    n_dims, n_actions = len(dims), table.shape[1]
    before = np.ones((n_dims, TILE))
    first_after, second_after = np.empty(TILE), np.empty(TILE)
    scale, sums = np.empty(n_dims), np.empty((2, n_dims))
    for i in range(len(index)):
        for k in range(n_dims):
            scale[k] = 1 / table[index[i, dims[k]], action[i]]
        sums[:] = 0.0
        for low in range(0, n_actions, TILE):
            high = min(low + TILE, n_actions)
            first_row, second_row = first[i, low:high], second[i, low:high]
            for a in range(high - low):
                first_after[a], second_after[a] = first_row[a], second_row[a]
            if low <= action[i] < high:
                first_after[action[i] - low] = second_after[action[i] - low] = 0.0
            for k in range(n_dims - 1):
                factor, c = table[index[i, dims[k]], low:high], scale[k]
                previous, following = before[k], before[k + 1]
                for a in range(high - low):
                    following[a] = previous[a] * (factor[a] * c)
            for k in range(n_dims - 1, -1, -1):
                factor, c = table[index[i, dims[k]], low:high], scale[k]
                previous = before[k]
                first_sum, second_sum = 0.0, 0.0
                for a in range(high - low):
                    first_sum += previous[a] * first_after[a]
                    second_sum += previous[a] * second_after[a]
                    first_after[a] *= factor[a] * c
                    second_after[a] *= factor[a] * c
                sums[0, k] += first_sum
                sums[1, k] += second_sum
        for k in range(n_dims):
            logged = 1.0
            for other in range(n_dims):
                if other != k:
                    logged *= leave_one_out[i, dims[other]]
            out[0, k, i] = sums[0, k] + logged * first[i, action[i]]
            out[1, k, i] = sums[1, k] + logged * second[i, action[i]]


@kernel
def add_listed(
    table: np.ndarray,
    index: np.ndarray,
    leave_one_out: np.ndarray,
    action: np.ndarray,
    dims: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    actions: np.ndarray,
    probs: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    """Add the likelihood of each row's listed actions, times their probabilities, to `out`."""
    for i in range(len(index)):
        for entry in range(start[i], stop[i]):
            term, a = scale * probs[entry], actions[entry]
            for k in dims:
                row = index[i, k]
                term *= (
                    leave_one_out[i, k] if a == action[i] else table[row, a] / table[row, action[i]]
                )
            out[i] += term


@kernel
def shared_marginals(
    table: np.ndarray,
    index: np.ndarray,
    leave_one_out: np.ndarray,
    action: np.ndarray,
    dims: np.ndarray,
    shared: np.ndarray,
    segment: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """`marginals` for a shared policy: one pass over the actions per group of equal rows."""
    likelihood = np.empty(table.shape[1])
    for group in range(len(starts) - 1):
        head = members[starts[group]]
        probs = shared[segment[head]]
        _multiply(table, index[head], action[head], dims, likelihood)
        total = 0.0
        for a in range(len(probs)):
            total += probs[a] * likelihood[a]
        for i in members[starts[group] : starts[group + 1]]:
            logged = probs[action[i]]
            others = total / likelihood[action[i]] - logged
            if others < 1e-6 * logged:  # The subtraction has lost its digits: sum them afresh.
                others = 0.0
                for a in range(len(probs)):
                    others += probs[a] * likelihood[a] if a != action[i] else 0.0
                others /= likelihood[action[i]]
            for k in dims:
                logged *= leave_one_out[i, k]
            out[i] = others + logged
