"""The default estimator. docs/adaptive.md states it in full, and has a section for each file."""

from .estimator import Adaptive

__all__ = ["Adaptive"]
