"""The policies of an A/B test's arms, as the one policy that made its log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..log import Log
from .base import Policy, PolicyRows
from .blend import Blend


class _BlendOfArms(Blend):
    @property
    def recommenders(self) -> Sequence[PolicyRows]:
        return self.parts


@dataclass(frozen=True)
class Arms(Policy):
    """Each round follows its own arm or, given their `shares`, the mixture of them all.

    Weights against the mixture are the balanced estimator of Agarwal, Basu, Schnabel and Joachims
    (2017): an arm that seldom shows an item then gives it no heavy weight, if another often does.
    """

    policies: tuple[Policy, ...]
    n_actions: int
    shares: np.ndarray | None = None

    @property
    def width(self) -> int:
        return sum(policy.width for policy in self.policies)

    def balanced(self, sample: Log) -> Arms:
        """Return the mixture of the arms, each weighted by its share of the `sample`."""
        counts = np.bincount(np.asarray(sample.arm), minlength=len(self.policies))
        return replace(self, shares=counts / counts.sum())

    def _parts(self, log: Log) -> list[tuple[np.ndarray, Policy]]:
        """Return `(its share of each round, its policy)` for each arm that has any share."""
        if self.shares is None:
            shares = [1.0 * (np.asarray(log.arm) == arm) for arm in range(len(self.policies))]
        else:
            shares = [np.full(len(log), share) for share in self.shares]
        arms = zip(shares, self.policies, strict=True)
        return [(share, policy) for share, policy in arms if share.any()]

    def at(self, log: Log, name: str) -> PolicyRows:
        shares, policies = zip(*self._parts(log), strict=True)
        parts = [policy.at(log, name) for policy in policies]
        return _BlendOfArms(name, log.action, parts, np.array(shares))

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        arms = self._parts(log)
        parts = [share[:, None] * policy.in_slots(log, slots, actions) for share, policy in arms]
        return np.sum(parts, axis=0)

    def pooled(self, shares: Mapping[int, float]) -> Arms:
        return replace(self, policies=tuple(policy.pooled(shares) for policy in self.policies))
