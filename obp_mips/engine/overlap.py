"""How a target and the logging policy overlap, item by item. Plans for more logging rest on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.categories import Dims
from .batch import Batch

MAX_ROUNDS, MAX_COMPUTED_ROUNDS = 20_000, 4000  # A softmax costs a pass over the items per round.


@dataclass(frozen=True)
class Overlap:
    """The weight w = target / logging, in logged rounds and in draws from the target.

    `shares` weight the draws, and leave out what the log cannot show: there w is infinite.
    """

    logged: np.ndarray
    drawn: np.ndarray
    shares: np.ndarray
    draws: np.ndarray | None = None  # For each: the two policies' probabilities, and its exposure.

    @classmethod
    def of(cls, sample: Batch, dims: Dims | None) -> Overlap:
        pair, log = sample.weighting().pair, sample.log
        if pair.known_logging is None:
            w = sample.weights(dims) if log.pscore is None else pair.target.logged / log.pscore
            return cls(w, w, w / max(w.sum(), len(w)))
        return sample.once(("overlap", sample.target), lambda: cls._of_stated(sample))

    @classmethod
    def _of_stated(cls, sample: Batch) -> Overlap:
        weighting = sample.weighting()
        pair, log = weighting.pair, sample.log
        is_computed = pair.target.is_computed or pair.logging.is_computed
        rows = log.sample(MAX_COMPUTED_ROUNDS if is_computed else MAX_ROUNDS)
        uniforms = log.take(rows).uniforms(0, "overlap")[:, None]
        draws = weighting.draws.pair.target.take(rows).sample(uniforms)
        actions = np.column_stack([log.action[rows], draws])
        target, logging = (p.take(rows).probabilities(actions) for p in (pair.target, pair.logging))
        weights = np.divide(target, logging, out=np.zeros(target.shape), where=logging > 0)
        known = np.array([target[:, 1], logging[:, 1], sample.exposure[rows]])
        return cls(weights[:, 0], weights[:, 1], (logging[:, 1] > 0) / len(rows), known)

    def explored(self, share: float, n_items: int) -> Overlap:
        """Return the overlap if a `share` of the exposure went to one of `n_items` at random."""
        assert self.draws is not None
        target, logging, exposure = self.draws
        exploring = (1 - share) * logging + share / n_items
        return Overlap(self.logged, target / exploring, exposure / len(target))

    @property
    def unreached(self) -> float:
        return max(0.0, 1 - float(self.shares.sum()))

    def variance(self, served: float, of_target: float, logged: float) -> float:
        """Return the variance of a round's term in the lift, if the target is `served` to a share.

        The term is (w - 1) / (1 - served + served w) times a residual, whose variance is
        `of_target` where the target shows an item more than production, and elsewhere `logged`.
        Heavy weights are seen best in the target's draws, and light ones in the logged rounds.
        """

        def square(weights: np.ndarray) -> np.ndarray:
            return (weights - 1) ** 2 / (1 - served + served * weights)

        drawn = np.maximum(self.drawn, 1)
        heavy = self.shares @ (square(drawn) / drawn)
        light = square(np.minimum(self.logged, 1)).mean()
        beyond = self.unreached / served if served else 0.0
        return float(of_target * (heavy + beyond) + logged * light)
