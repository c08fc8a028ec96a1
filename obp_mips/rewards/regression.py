"""A regression of the reward on a few columns, on top of a model's predictions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .link import Link

MAX_STEPS = 100
TOLERANCE = 1e-10  # Newton's method stops at this gain. One more step would gain about its square.


@dataclass(frozen=True)
class Regression:
    """y has the mean link.mean(offset + design . theta). `weights` multiply its log likelihood."""

    design: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    link: Link

    def thinned(self, ratio: np.ndarray) -> Regression:
        """Return the regression for a case-control sample.

        Rounds with no reward were kept `ratio` times as rarely, and have that much more weight.
        A failure's weight is cut by c, and the offset makes up for that (Prentice and Pyke, 1979).
        Otherwise, a few rewarded rounds whose neighbours were all dropped would prove a high rate.
        """
        if not self.link.is_logit:
            return self
        c = 1 / (1 + (ratio - 1) / self.link.dispersion)
        total = self.y + c * (1 - self.y)
        offset = self.offset - np.log(c)
        return replace(self, offset=offset, y=self.y / total, weights=self.weights * total)

    def information(self, mean: np.ndarray) -> np.ndarray:
        scaled = self.design * np.sqrt(self.weights * self.link.variance(mean))[:, None]
        return scaled.T @ scaled

    def log_likelihood(self, eta: np.ndarray) -> float:
        return self.weights @ self.link.log_likelihood(self.y, eta)

    def log_evidence(self, variances: np.ndarray, mode: np.ndarray) -> float:
        """Return the log marginal likelihood up to a constant, by Laplace's approximation."""
        eta = self.offset + self.design @ mode
        gained = np.eye(len(mode)) + self.information(self.link.mean(eta)) * variances
        penalty = (mode**2 / variances).sum() + np.linalg.slogdet(gained)[1]
        return self.log_likelihood(eta) - penalty / 2

    def mode(self, variances: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the coefficients' posterior mode, under independent normal priors."""
        design, link, weights = self.design, self.link, self.weights

        def log_posterior(eta: np.ndarray, theta: np.ndarray) -> float:
            return self.log_likelihood(eta) - (theta**2 / variances).sum() / 2

        theta = start
        eta = self.offset + design @ theta
        for _ in range(MAX_STEPS):
            mean = link.mean(eta)
            gradient = (weights * (self.y - mean)) @ design - theta / variances
            step = np.linalg.solve(self.information(mean) + np.diag(1 / variances), gradient)
            change = design @ step
            length = 1.0
            if link.is_logit and np.abs(change).max() > 1:  # A smaller step cannot overshoot.
                before = log_posterior(eta, theta)
                while log_posterior(eta + length * change, theta + length * step) < before:
                    length /= 2
            theta = theta + length * step
            eta = eta + length * change
            if gradient @ step < TOLERANCE:
                break
        return theta
