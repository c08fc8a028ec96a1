"""Step 3. The regression on the opinions, and its evidence that the item itself matters."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_softmax, logsumexp, softmax

from ...numerics.threads import side_by_side
from ...rewards.crossfit import N_FOLDS
from ...rewards.regression import Regression
from .constants import Constants
from .opinions import Kind


@dataclass(frozen=True)
class Coefficients:
    """`by_fold` are from the rounds outside each fold. The rest are from the whole sample."""

    by_fold: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    log_odds: float  # That any opinion has an effect.
    variances: np.ndarray  # Before any round was seen.
    share: float  # What the fit with opinions counts for, beside the one without.

    @classmethod
    def of(
        cls,
        regression: Regression,
        prior: np.ndarray,
        kinds: np.ndarray,
        folds: np.ndarray,
        skill: float,
        c: Constants,
    ) -> Coefficients:
        """The first columns have the variances `prior`, and the others are opinions of `kinds`.

        The scales are weighed on the likelihood's normal approximation about one loose fit.
        """
        loose = np.append(prior, np.ones(len(kinds)))
        about = regression.mode(loose, 0 * loose)
        fitted = regression.link.mean(regression.offset + regression.design @ about)
        information = regression.information(fitted)
        score = information @ about + about / loose

        def log_evidence(variances: np.ndarray) -> float:
            used = slice(len(variances))
            precision = information[used, used] + np.diag(1 / variances)
            volume = np.linalg.slogdet(precision)[1] + np.log(variances).sum()
            return (score[used] @ np.linalg.solve(precision, score[used]) - volume) / 2

        def variances_at(log_scales: np.ndarray) -> np.ndarray:
            return np.append(prior, np.exp(2 * log_scales[kinds]))

        prior_odds = max(c.least_odds, c.most_odds - max(0.0, skill) / c.skill_per_odds)
        grid = np.log(list(itertools.product(c.scales, repeat=max(kinds.max(), Kind.SCORE) + 1)))
        logs = log_softmax(c.tilt * prior_odds * grid[:, Kind.RANK])
        logs += [log_evidence(variances_at(log_scales)) for log_scales in grid]
        variances = variances_at(softmax(logs) @ grid)
        covariance = np.linalg.inv(information + np.diag(1 / variances))
        mean = covariance @ score

        log_odds = float(prior_odds + logsumexp(logs) - log_evidence(prior))
        share = expit(log_odds) ** c.averaging
        plain = replace(regression, design=regression.design[:, : len(prior)].copy())

        def without(fold: int) -> np.ndarray:
            weights = regression.weights * (folds != fold)
            full = replace(regression, weights=weights).mode(variances, mean)
            null = replace(plain, weights=weights).mode(prior, 0 * prior)
            return share * full + (1 - share) * np.pad(null, (0, len(kinds)))

        by_fold = np.array(side_by_side(without, range(N_FOLDS)))
        return cls(by_fold, mean, covariance, log_odds, variances, share)
