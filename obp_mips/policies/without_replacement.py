"""Each slot's probabilities under a softmax that draws without replacement (Plackett and Luce).

Let each item ring at an exponential time, whose rate is its odds w. The items then ring in the
order of the draws, so with p_j(t) = 1 - exp(-w_j t):

P(item i is in slot k) = integral over t of w_i exp(-w_i t) P(just k of the others have rung by t)

The last factor is a coefficient of the product of 1 - p_j + p_j z. In log t the integrand is
smooth, and the trapezoid rule errs by under 1e-10. The first slot, and equal odds, are exact.
"""

from __future__ import annotations

import numpy as np

from ..numerics.compiling import kernel
from ..numerics.threads import for_blocks

#: An item that is this far below another, in log odds, comes after it but for a chance of 2e-16.
MAX_GAP = 36.0
EARLIEST = -13.0  # The log of the first time, over the whole rate. Two items seldom ring before it.


def slot_probabilities(starts: np.ndarray, logits: np.ndarray, n_slots: int) -> np.ndarray:
    """Return each item's probability in each slot, as `(items, slots)`.

    Request i has the descending `logits[starts[i]:starts[i + 1]]`. If it has fewer items than
    slots, its last slots stay empty.
    """
    out = np.zeros((len(logits), n_slots))
    for_blocks(len(starts) - 1, 2**9, lambda r: _fill(starts[r.start : r.stop + 1], logits, out))
    return out


@kernel
def _fill(starts: np.ndarray, logits: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(starts) - 1):
        run_logits = logits[starts[run] : starts[run + 1]]
        probs = out[starts[run] : starts[run + 1]]
        n, n_slots = len(run_logits), min(len(run_logits), out.shape[1])
        if n == 0 or run_logits[0] == run_logits[-1]:
            probs[:, :n_slots] = 1 / max(n, 1)
            continue
        log_odds = np.zeros(n)
        for i in range(1, n):
            gap = run_logits[i - 1] - run_logits[i] if run_logits[i] > -np.inf else MAX_GAP
            log_odds[i] = log_odds[i - 1] - min(gap, MAX_GAP)
        log_odds -= np.log(np.exp(log_odds).sum())
        last = log_odds[n_slots - 1]
        slowest = last + np.log(np.exp(log_odds[n_slots - 1 :] - last).sum())
        step = min(0.32, 0.68 / np.sqrt(n_slots))
        log_time = np.arange(EARLIEST, np.log(28 + 3 * n_slots) - slowest, step)
        _integrate(log_odds, log_time, probs[:, :n_slots])
        probs *= step
        probs[:, 0] = np.exp(log_odds)


@kernel
def _integrate(log_odds: np.ndarray, log_time: np.ndarray, out: np.ndarray) -> None:
    """`before[i, k]` and `after[k]` are the chances that k of the items on that side have rung."""
    (n, n_slots), n_times = out.shape, len(log_time)
    rung, silent, rate = np.empty((n, n_times)), np.empty((n, n_times)), np.empty((n, n_times))
    before, after = np.zeros((n + 1, n_slots, n_times)), np.zeros((n_slots, n_times))
    before[0, 0], after[0] = 1.0, 1.0
    growth = np.exp(log_time[1] - log_time[0])
    for i in range(n):
        for t in range(n_times):
            is_far = t == 0 or not 1e-200 < rate[i, t - 1] < 1e200
            x = np.exp(min(log_odds[i] + log_time[t], 500.0)) if is_far else rate[i, t - 1] * growth
            p = x * (1 - x / 2 * (1 - x / 3)) if x < 1e-4 else 1 - np.exp(-x) if x < 50 else 1.0
            rate[i, t], rung[i, t], silent[i, t] = x, p, 1 - p
        _add_item(before[i], rung[i], silent[i], before[i + 1])
    for i in range(n - 1, -1, -1):
        density = rate[i] * silent[i]
        for k in range(1, n_slots):
            for j in range(k + 1):
                first, second, total = before[i, j], after[k - j], 0.0
                for t in range(n_times):
                    total += density[t] * first[t] * second[t]
                out[i, k] += total
        _add_item(after, rung[i], silent[i], after)


@kernel
def _add_item(chances: np.ndarray, rung: np.ndarray, silent: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(chances) - 1, 0, -1):
        for t in range(len(rung)):
            out[k, t] = chances[k, t] * silent[t] + chances[k - 1, t] * rung[t]
    for t in range(len(rung)):
        out[0, t] = chances[0, t] * silent[t]
