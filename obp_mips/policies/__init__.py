"""Policies. A `Policy` describes one, and its `at` gives the distributions in some rounds.

Those come in three forms: `Shortlist`, `FactorRows` and `DenseRows`. A `Blend` is a weighted sum.
"""

from __future__ import annotations

from typing import Any

from scipy.sparse import issparse

from .base import Policy, PolicyRows, sweep
from .dense import DensePolicy
from .shortlist import Shortlist
from .top_k import SparsePolicy

__all__ = ["Policy", "PolicyRows", "Shortlist", "as_policy", "sweep"]


def as_policy(value: Any, name: str) -> Policy:
    if isinstance(value, Policy):
        return value
    return SparsePolicy(value, name) if issparse(value) else DensePolicy(value, name)
