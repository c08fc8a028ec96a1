"""Policies, in every form that `action_dist` and `pi_b` accept."""

from __future__ import annotations

from typing import Any

from scipy.sparse import issparse

from .base import Policy, PolicyRows, sweep
from .dense import DensePolicy
from .mixture import Mixture
from .sparse import SparsePolicy

__all__ = ["Mixture", "Policy", "PolicyRows", "as_policy", "sweep"]


def as_policy(value: Any, name: str) -> Policy:
    if isinstance(value, Policy):
        return value
    return SparsePolicy(value, name) if issparse(value) else DensePolicy(value, name)
