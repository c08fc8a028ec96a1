"""The regression on top of the features, and its evidence that the item itself matters."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_softmax, logsumexp

from .crossfit import N_FOLDS
from .link import Link
from .opinions import Kind

MAX_STEPS = 25
# The prior standard deviations that are weighed, for each kind of column.
SCALES = (0.08, 0.25, 0.8, 2.0)
COUPLING = np.array([0.5, 0.0, 0.0])  # How far a kind's scale is expected to be that of the ranks.
WIDE_VARIANCE = 1.0
FIXED = -1  # The kind of a column that is no direct effect, and whose prior is given.


@dataclass(frozen=True)
class _Mode:
    coefficients: np.ndarray
    covariance: np.ndarray
    log_evidence: float


@dataclass(frozen=True)
class DirectFit:
    """A Bayesian average of the regressions with and without the direct columns.

    Attributes
    ----------
    by_fold
        Coefficients from the rounds outside each fold.
    log_odds
        Of a direct effect, given the whole sample.
    coefficients, covariance
        The posterior if there is one.
    """

    by_fold: np.ndarray
    log_odds: float
    coefficients: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        kinds: np.ndarray,
        prior: np.ndarray,
        offset: np.ndarray,
        y: np.ndarray,
        folds: np.ndarray,
        link: Link,
        precision: float,
        skill: float,
    ) -> DirectFit:
        """`prior` has the variances of the FIXED columns, which come first.

        `skill` is what the item's features add to the held-out log likelihood.
        """
        n_fixed, everyone = len(prior), np.full(len(y), precision)
        plain = np.ascontiguousarray(design[:, :n_fixed])
        without = _mode(plain, offset, y, everyone, prior, np.zeros(n_fixed), link)
        variances = np.append(prior, np.full(len(kinds) - n_fixed, WIDE_VARIANCE))
        start = np.append(without.coefficients, np.zeros(len(kinds) - n_fixed))
        wide = _mode(design, offset, y, everyone, variances, start, link)
        # The more the features explain, the less is a direct effect expected, or a large one.
        doubt = float(np.clip(2 - skill / 7, -2.5, 2))
        variances, start, log_factor = _weigh_scales(wide, variances, kinds, doubt / 2.5)
        full = _mode(design, offset, y, everyone, variances, start, link)

        log_odds = doubt + log_factor + full.log_evidence - without.log_evidence
        by_fold, share = np.zeros((N_FOLDS, len(kinds))), expit(log_odds)
        for fold, row in enumerate(by_fold):
            seen = everyone * (folds != fold)
            found = _mode(design, offset, y, seen, variances, full.coefficients, link)
            row += share * found.coefficients
            found = _mode(plain, offset, y, seen, prior, without.coefficients, link)
            row[:n_fixed] += (1 - share) * found.coefficients
        return cls(by_fold, log_odds, full.coefficients, full.covariance)


def _weigh_scales(
    wide: _Mode, variances: np.ndarray, kinds: np.ndarray, tilt: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior's typical prior variances, and the mode under them; and the log of the
    evidence over all scales, less that of those variances. The likelihood is taken to be normal."""
    precision = np.linalg.inv(wide.covariance)
    score, information = precision @ wide.coefficients, precision - np.diag(1 / variances)

    def under(log_scales: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        own = np.where(kinds == FIXED, variances, np.exp(2 * log_scales[kinds]))
        hessian = information + np.diag(1 / own)
        mode = np.linalg.solve(hessian, score)
        return own, mode, (score @ mode - np.linalg.slogdet(hessian)[1] - np.log(own).sum()) / 2

    grid = np.log(list(itertools.product(SCALES, repeat=len(Kind))))
    gaps = np.abs(grid - grid[:, [Kind.RANK]]) @ COUPLING
    logs = log_softmax(tilt * grid[:, Kind.RANK] - gaps) + [under(scales)[2] for scales in grid]
    own, mode, evidence = under(np.exp(log_softmax(logs)) @ grid)
    return own, mode, float(logsumexp(logs) - evidence)


def _mode(
    design: np.ndarray,
    offset: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    start: np.ndarray,
    link: Link,
) -> _Mode:
    """Newton's method on a normal prior, and Laplace's approximation at its end."""

    def objective(eta: np.ndarray, at: np.ndarray) -> float:
        return weights @ link.log_likelihood(y, eta) - (at**2 / variances).sum() / 2

    found, eta = start, offset + design @ start
    best = objective(eta, found)
    for _ in range(MAX_STEPS):
        mean = link.mean(eta)
        scaled = design * np.sqrt(weights * link.variance(mean))[:, None]
        hessian = scaled.T @ scaled + np.diag(1 / variances)
        gradient = (weights * (y - mean)) @ design - found / variances
        step = np.linalg.solve(hessian, gradient)
        change, length = design @ step, 1.0
        while (
            new := objective(eta + length * change, found + length * step)
        ) < best and length > 1e-4:
            length /= 2
        found, eta, best = found + length * step, eta + length * change, new
        if gradient @ step < 0.5:  # The step was within the noise, and the next would be far less.
            break
    volume = np.linalg.slogdet(hessian)[1] + np.log(variances).sum()
    return _Mode(found, np.linalg.inv(hessian), best - volume / 2)
