"""The default estimator: one Bayesian regression. docs/adaptive.md states it in full."""

from .estimator import Adaptive

__all__ = ["Adaptive"]
