"""Step 5, for one stratum: the model is the prior, and the stratum's rounds the likelihood."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import betaincinv, ndtri

from ...rewards.link import Link
from .strata import Stratum

# Of Gauss-Legendre quadrature. They set the integrals' precision, about 1e-10.
_EDGES = np.sinh(np.linspace(-9, 9, 37))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NEWTON_STEPS = 4


def posterior(
    stratum: Stratum, link: Link, width: float, freedom: float, tail: float
) -> np.ndarray:
    """The level's mean, and its ends with `tail` beyond each. An infinite `width` is no model.

    The prior is Student's about the model's level, of scale `width` on the link's scale.
    """
    level, seen, size = stratum.level, stratum.seen, stratum.size
    if math.isinf(width):
        return _alone(link, level, seen, size, tail)
    centre = link.eta(level)

    def log_density(eta: np.ndarray) -> np.ndarray:
        prior = (freedom + 1) / 2 * np.log1p(((eta - centre) / width) ** 2 / freedom)
        return size * link.log_likelihood(seen, eta) - prior

    def panels(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = (stop - start)[:, None] / 2
        return start[:, None] + half * (_NODES + 1), half * _WEIGHTS

    edges = [centre + width * _EDGES, _EDGES]
    if size:
        padded = size + link.is_logit
        smoothed = (seen * size + 0.5 * link.is_logit) / padded
        edges.append(link.eta(smoothed) + _EDGES / math.sqrt(padded * link.variance(smoothed)))
    grid = np.unique(np.concatenate(edges))
    nodes, weights = panels(grid[:-1], grid[1:])
    top = (logs := log_density(nodes)).max()
    masses = weights * np.exp(logs - top)
    below = np.append(0, masses.sum(axis=1).cumsum())

    wanted = below[-1] * np.array([tail, 1 - tail])
    panel = np.searchsorted(below[1:-1], wanted)
    start, stop, ends = grid[panel], grid[panel + 1], np.interp(wanted, below, grid)
    for _ in range(_NEWTON_STEPS):
        part, lengths = panels(start, ends)
        excess = below[panel] + (lengths * np.exp(log_density(part) - top)).sum(axis=1) - wanted
        ends = np.clip(ends - excess / (np.exp(log_density(ends) - top) + 1e-300), start, stop)
    return np.append((masses * link.mean(nodes)).sum() / below[-1], link.mean(ends))


def _alone(link: Link, level: float, seen: float, size: float, tail: float) -> np.ndarray:
    """Jeffreys's interval for a share, and otherwise the normal one."""
    if not size:
        return np.array([level, *((0, 1) if link.is_logit else (-np.inf, np.inf))])
    if not link.is_logit:
        return seen + ndtri([0.5, tail, 1 - tail]) / math.sqrt(size)
    hits, misses = seen * size + 0.5, (1 - seen) * size + 0.5
    ends = np.where([seen == 0, seen == 1], [0, 1], betaincinv(hits, misses, [tail, 1 - tail]))
    return np.append(hits / (hits + misses), ends)
