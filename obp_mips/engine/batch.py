"""What an estimator is given: some rounds, with the weights of one target policy."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..log import Log
from ..numerics.categories import Dims
from ..numerics.threads import slices
from ..weights.core.action import ActionWeighting
from ..weights.core.weighting import Weighting

T = TypeVar("T")

#: As `dims`: weight by the item itself. None weights by all dimensions of its embedding.
ITEMS: Dims = ()
# Weights for this many (subset, round) pairs are computed in one pass over the policies, and kept.
KEPT_WEIGHTS = 2**24


@dataclass(frozen=True)
class Batch:
    """Some rounds, seen for one target policy.

    `weightings` has the weighting of every target. `memo` caches what the targets' batches of the
    same rounds share.
    """

    target: str
    weightings: Mapping[str, Weighting]
    memo: dict[Hashable, Any]

    @property
    def log(self) -> Log:
        return self.weighting().pair.log

    @property
    def exposure(self) -> np.ndarray:
        """How often each round's slot is looked at. It is 1 unless slots are pooled."""
        exposure = self.weighting().pair.exposure
        return np.broadcast_to(1.0, len(self.log)) if exposure is None else exposure

    def weighting(self, dims: Dims | None = None) -> Weighting:
        weighting = self.weightings[self.target]
        return ActionWeighting(weighting.pair, weighting.draws) if dims == ITEMS else weighting

    def resolved(self, dims: Dims | None) -> Dims:
        """Return `dims`, with None replaced by all dimensions of the embedding."""
        return self.weighting().dims if dims is None else dims

    def weights(self, dims: Dims | None = None) -> np.ndarray:
        """Return each round's importance weight, on the embedding's `dims` or on `ITEMS`."""
        kept = self.memo.get("weights", {}).get((self.target, self.resolved(dims)))
        return self.weighting(dims).weights([self.resolved(dims)])[0] if kept is None else kept

    def weighted(self, subsets: Sequence[Dims | None]) -> Iterator[Dims]:
        """Cache the weights of many subsets in few passes, and yield each when it is ready."""
        kept: dict[tuple[str, Dims], np.ndarray] = self.once("weights", dict)
        resolved = dict.fromkeys(map(self.resolved, subsets))
        size = KEPT_WEIGHTS // len(self.log)
        new = [dims for dims in resolved if dims != ITEMS and (self.target, dims) not in kept]
        yield from [dims for dims in resolved if dims not in new]
        for part in (new[rows] for rows in slices(len(new), size)):
            if len(kept) + len(part) > size:
                kept.clear()
            weights = self.weighting().weights(part)
            kept.update(((self.target, dims), row) for dims, row in zip(part, weights, strict=True))
            yield from part

    def unsupported_mass(self, dims: Dims | None) -> float:
        key = ("unsupported", self.target, self.resolved(dims))
        return self.once(key, lambda: self.weighting(dims).unsupported_mass(self.resolved(dims)))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, cached under `key` for all estimators and targets in these rounds."""
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]

    def latest(self, key: Hashable, make: Callable[[], T]) -> T:
        """As `once`, but only the latest target's result is kept, to save memory."""
        if self.memo.get(key, [None])[0] != self.target:
            self.memo[key] = self.target, make()
        return self.memo[key][1]
