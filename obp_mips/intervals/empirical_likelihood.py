"""An interval for a weighted mean whose weights have a known mean and a known range.

It is the empirical likelihood of Karampatziakis, Langford and Mineiro (2020), in its Euclidean
form, which needs only first and second moments. Each round has a term z, and a weight less its
known mean, d. The log is given one more round (z, d), as extreme as can be. With the n + 1 rounds'
means and their centred sums of products S:

    beta = S_zd / S_dd            misfit = ((n + 1) mean d)^2 / S_dd
    end  = mean z - beta mean d  +-  sqrt((t^2 + best - misfit) (S_zz - beta S_zd)) / (n + 1)

`best` is the misfit with the round that moves the mean of d towards 0. Each end of the interval is
the furthest over the extreme rounds.
"""

from __future__ import annotations

import math

import numpy as np


def ends(
    mean: np.ndarray, scatter: np.ndarray, count: int, extremes: np.ndarray, quantile: float
) -> tuple[float, float]:
    """Return the interval's ends for the mean of z.

    Parameters
    ----------
    mean, scatter, count
        The means of the rounds' (z, d), their centred sums of products, and the number of rounds.
    extremes
        A row (z, d) for each round that the log may have missed.
    quantile
        Student's t, for the interval's level.
    """
    fits = [_with_round(mean, scatter, count, extreme) for extreme in extremes]
    centres, variances, misfits = np.transpose(fits)
    weights = extremes[:, 1]
    best = misfits[weights.argmax() if mean[1] < 0 else weights.argmin()]
    slack = quantile**2 + best - misfits
    is_plausible = slack >= 0
    centres = centres[is_plausible]
    margins = np.sqrt((slack * variances)[is_plausible])
    return float((centres - margins).min()), float((centres + margins).max())


def _with_round(
    mean: np.ndarray, scatter: np.ndarray, count: int, extreme: np.ndarray
) -> tuple[float, float, float]:
    """Return the estimate, its variance and the weights' misfit, in a log with one more round."""
    gap = extreme - mean
    total = count + 1
    term, excess = mean + gap / total
    (zz, zd), (_, dd) = scatter + np.outer(gap, gap) * count / total
    dd = dd or math.inf  # Equal weights say nothing of the terms.
    variance = max(0.0, zz - zd**2 / dd) / total**2
    return term - zd / dd * excess, variance, (total * excess) ** 2 / dd
