"""The regression on the whole log: its normal equations, as sums that merge, and one Newton step.

A round's row is z = (x, f, u): the model's columns, the candidate's weight on features, and its
shrunk weight on the item. The regression is on x and f. The residuals under u correct the value
directly, so the regression is left only the part of the candidate that u does not reach.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engine.batch import Batch
from ..modelled import fitted_by
from .model import Model

LEVEL, FEATURES, ITEM = 0, -2, -1  # The places in z of the constant, of f and of u.


@dataclass(frozen=True)
class Step:
    """What the regression adds to a candidate's value, on the scale of y.

    Attributes
    ----------
    shift, variance
        The step itself, and its variance plus that of the residuals under u.
    unreached, feature_slope
        The mean of V over the part of the candidate that u leaves, and under f.
    by_features
        The derivative of the shift in the mean of the residuals under f.
    """

    shift: float
    variance: float
    unreached: float
    feature_slope: float
    by_features: float


@dataclass(frozen=True)
class Equations:
    """For residuals e of variance V, `information` is sum V z z' and `score` is sum e z."""

    information: np.ndarray
    score: np.ndarray
    heaviest: float  # The largest weight on an item, before it was shrunk.
    slopes: np.ndarray | None = None  # See `Profile.slopes`.

    @classmethod
    def of(cls, model: Model, batch: Batch, weights: np.ndarray, heaviest: float) -> Equations:
        """Return the sums over one batch. `weights` has the rows f and u."""
        log, link = batch.log, model.link
        _, design = model.design(batch)

        def shared() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            fitted = fitted_by(model, batch)
            variance = log.counts * batch.exposure * link.variance(link.scaled(fitted))
            residual = log.counts * (log.reward - batch.exposure * fitted) / link.unit
            scaled = design * np.sqrt(variance)[:, None]
            return variance, residual, scaled.T @ scaled, residual @ design

        variance, residual, information, score = batch.once((model, "equations"), shared)
        border = (weights * variance) @ design
        corner = (weights * variance) @ weights.T
        information = np.block([[information, border.T], [border, corner]])
        return cls(information, np.append(score, weights @ residual), heaviest)

    def __add__(self, other: Equations) -> Equations:
        return Equations(
            self.information + other.information,
            self.score + other.score,
            max(self.heaviest, other.heaviest),
            None if self.slopes is None else self.slopes + other.slopes,
        )

    def step(
        self, model: Model, slopes: np.ndarray, n_rounds: float, dispersion: float, error: float
    ) -> Step:
        """Take one Newton step from the sample's coefficients towards the whole log's mode.

        `slopes` are the value's derivatives in those coefficients. The coefficient of f starts at
        0, with the prior standard deviation `error`. In the letters of docs/adaptive.md:

            D = slopes - mean u V x        P = sum V x x' / phi + inv(T)
            shift = D' inv(P) (sum x e / phi - inv(T) theta)
        """
        information = self.information[:ITEM, :ITEM]
        reached = self.information[ITEM] / n_rounds
        # So scaled, f is about 1 on the candidate's choices, and moves its value as the level does.
        mass, squares = self.information[FEATURES, [LEVEL, FEATURES]]
        units = np.append(np.ones(len(slopes)), mass / squares if squares else 0.0)
        unreached = slopes - reached[:FEATURES]
        unreached = np.append(unreached, unreached[LEVEL])

        variances = np.append(model.variances, error**2)
        precision = information * np.outer(units, units) / dispersion + np.diag(1 / variances)
        gradient = self.score[:ITEM] * units / dispersion
        gradient -= np.append(model.coefficients, 0) / variances
        influence = np.linalg.solve(precision, unreached)

        by_features = influence[-1] * units[-1] * n_rounds / dispersion
        variance = influence @ unreached + dispersion * reached[ITEM] / n_rounds
        return Step(influence @ gradient, variance, unreached[LEVEL], mass / n_rounds, by_features)
