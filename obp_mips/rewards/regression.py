"""A regression of the reward on a few columns, on top of a model's predictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .link import Link

MAX_STEPS, TOLERANCE = 100, 1e-10  # Of Newton's method. One more step would gain about its square.


@dataclass(frozen=True)
class Regression:
    """Of y on the columns of `design`, with each round's `weights` in the log likelihood."""

    design: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    link: Link

    def thinned(self, ratio: np.ndarray) -> Regression:
        """The likelihood of the rounds that were kept, if those with no reward were `ratio` times
        as rarely kept as the others, and have that much more weight.

        A failure's weight is cut by c, and the offset makes up for that (Prentice and Pyke, 1979).
        Otherwise, a few rewarded rounds whose neighbours were all dropped would prove a high rate.
        """
        if not self.link.is_logit:
            return self
        c = 1 / (1 + (ratio - 1) / self.link.dispersion)
        total = self.y + c * (1 - self.y)
        return Regression(
            self.design, self.offset - np.log(c), self.y / total, self.weights * total, self.link
        )

    def information(self, mean: np.ndarray) -> np.ndarray:
        scaled = self.design * np.sqrt(self.weights * self.link.variance(mean))[:, None]
        return scaled.T @ scaled

    def log_likelihood(self, eta: np.ndarray) -> float:
        return self.weights @ self.link.log_likelihood(self.y, eta)

    def log_evidence(self, variances: np.ndarray, mode: np.ndarray) -> float:
        """The log marginal likelihood up to a constant, by Laplace's approximation at the mode."""
        eta = self.offset + self.design @ mode
        gained = np.eye(len(mode)) + self.information(self.link.mean(eta)) * variances
        penalty = (mode**2 / variances).sum() + np.linalg.slogdet(gained)[1]
        return self.log_likelihood(eta) - penalty / 2

    def mode(self, variances: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The coefficients' posterior mode, under independent normal priors."""
        design, link, weights = self.design, self.link, self.weights

        def objective(eta: np.ndarray, at: np.ndarray) -> float:
            return self.log_likelihood(eta) - (at**2 / variances).sum() / 2

        at, eta = start, self.offset + design @ start
        for _ in range(MAX_STEPS):
            mean = link.mean(eta)
            gradient = (weights * (self.y - mean)) @ design - at / variances
            step = np.linalg.solve(self.information(mean) + np.diag(1 / variances), gradient)
            change, length = design @ step, 1.0
            if link.is_logit and np.abs(change).max() > 1:  # A smaller step cannot overshoot.
                before = objective(eta, at)
                while objective(eta + length * change, at + length * step) < before:
                    length /= 2
            at, eta = at + length * step, eta + length * change
            if gradient @ step < TOLERANCE:
                break
        return at
