"""Weights for logs that did not keep the logging policy's whole distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..checks import check_integer
from ..columns import Columns, Dims
from ..design import Whitener, blocks
from ..learners import check_classifier, features, fresh_copy
from ..moments import Moments
from ..policies import Mixture
from .base import Problem, Weighting, WeightModel
from .bayes import BayesWeighting
from .catalog import CatalogWeights
from .fitted import FittedWeights
from .known import KnownWeights
from .tilt import Tilt

MAX_INTERACTIONS = 1000

NO_PROPENSITIES = (
    "The weights use no logging probabilities. They assume that the logging policy depended only "
    "on {seen}, in a way that the model can fit, and could produce every embedding. If it used "
    "anything else that bears on the reward, the estimate is biased. Log the propensity of each "
    "action to drop this assumption."
)


@dataclass(frozen=True, eq=False)
class DensityRatioWeights(WeightModel):
    """Weights without `pi_b`: from the logged actions' propensities alone, or from none.

    The target's side of the ratio is known, so only the logging side is estimated. The log is
    first weighted as if one shared distribution of actions had made it: by `pscore`, if the call
    has it. The weights are then tilted until the log matches the target policy on every product
    of a context feature and an embedding category, which stands in for a missing `pscore`.

    Parameters
    ----------
    estimator
        A scikit-learn classifier to use in place of `pscore` and the tilt. It learns to tell
        logged (x, e) pairs from shuffled ones, as in Sondhi, Arbour and Dimmery (2020).
    embedding_model
        The source of p(e|a): `KnownWeights`, `CatalogWeights` or `FittedWeights`. By default it
        is the call's `p_e_a`, or else fitted.
    """

    estimator: Any = None
    embedding_model: KnownWeights | CatalogWeights | FittedWeights | None = None

    needs_logging: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.estimator is not None:
            check_classifier(self.estimator, "estimator")
        if not isinstance(
            self.embedding_model, KnownWeights | CatalogWeights | FittedWeights | None
        ):
            raise TypeError(
                "`embedding_model` must be KnownWeights, CatalogWeights or FittedWeights, "
                f"but it is {self.embedding_model!r}"
            )

    def bind(self, problem: Problem) -> Weighting:
        return DensityRatioWeighting(problem, self)


def shared_stand_in(counts: np.ndarray, inverse_sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A shared policy that the log can be reweighted to look like, from sums per action.

    Given each action's count and sum of 1 / pscore, return that policy and a factor per action:
    a round's weight towards it is the factor over its pscore. Any factor gives a valid weight;
    the count keeps it near 1.
    """
    mass = counts * inverse_sums
    return mass / mass.sum(), counts * (counts.sum() / mass.sum())


def propensity_warnings(counts: np.ndarray, inverse: Moments) -> Iterator[str]:
    """The mean of 1 / pscore is the number of actions that a round can show. Check that it is."""
    found, noise = float(inverse.mean[0]), 4 * inverse.std_error(np.ones(1))
    n_logged = np.count_nonzero(counts)
    if found + noise < 0.9 * n_logged or found - noise > 1.1 * len(counts):
        yield (
            f"The propensities imply that a round can show about {found:,.0f} actions, but "
            f"{n_logged:,} of {len(counts):,} were logged. Either they are wrong, or some actions "
            "are never shown in some rounds. Both bias the estimate. Check them, or give the whole "
            "logging policy."
        )


class DensityRatioWeighting(Weighting):
    knows_posterior = False

    def __init__(self, problem: Problem, model: DensityRatioWeights) -> None:
        super().__init__(problem)
        log, self._classifier = problem.log, model.estimator
        self._uses_pscore = log.pscore is not None and model.estimator is None
        shared, self._to_shared = log.action_counts / len(log), np.ones(len(log))
        if log.pscore is not None and self._uses_pscore and np.ptp(log.pscore) > 0:
            inverse_sums = np.bincount(log.action, 1 / log.pscore, log.n_actions)
            shared, factor = shared_stand_in(log.action_counts, inverse_sums)
            self._to_shared = factor[log.action] / log.pscore
        stand_in = Mixture("pscore", log.action, log.n_actions, shared[None])
        inner = model.embedding_model or FittedWeights()
        self._inner = inner.bind(replace(problem, known_logging=stand_in))

    @property
    def bayes(self) -> BayesWeighting:
        return self._inner

    @property
    def embedding(self) -> Columns:
        return self._inner.embedding

    @property
    def cost(self) -> float:
        return self._inner.cost + 1e5 * len(self.problem.log)

    def unsupported_mass(self, dims: Dims) -> float:
        return self._inner.unsupported_mass(dims)

    def warnings(self) -> Iterator[str]:
        log = self.problem.log
        if log.pscore is not None and self._uses_pscore:
            yield from propensity_warnings(log.action_counts, Moments.of(1.0 / log.pscore[None]))
        else:
            has_context = log.context is not None
            yield NO_PROPENSITIES.format(seen="`context`" if has_context else "the position")
        yield from self._inner.warnings()

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        base = self._inner.weights(subsets) * self._to_shared
        adjust = self._tilted if self._classifier is None else self._classified
        return np.array([adjust(*pair) for pair in zip(base, subsets, strict=True)])

    @cached_property
    def _x(self) -> np.ndarray:
        x = self.problem.log.covariates()
        return Whitener.fit(x)(x)

    @cached_property
    def _target_means(self) -> dict[int | None, list[np.ndarray]]:
        """The target's means of the features of each dimension, and under None, of the context."""
        n_rounds = len(self._x)
        means: dict[int | None, list[np.ndarray]] = {None: [self._x.mean(axis=0)[None]]}
        for embedding, share in self.target_draws():
            for dim in self.dims:
                own = blocks(self._x, embedding, (dim,), self.embedding)[1:]
                new = [block.sums(share / n_rounds) for block in own]
                means[dim] = [a + b for a, b in zip(means.get(dim, [0.0] * 2), new, strict=False)]
        return means

    def _tilted(self, base: np.ndarray, dims: Dims) -> np.ndarray:
        if not base.any():
            return base
        wanted = [means for key in (None, *dims) for means in self._target_means[key]]
        # One over the effective sample size: a unit normal prior on each coefficient.
        penalty = np.square(base).sum() / base.sum() ** 2
        design = blocks(self._x, self.embedding, dims, self.embedding)
        return base * Tilt.fit(base, design, wanted, penalty).factor(design)

    def _classified(self, base: np.ndarray, dims: Dims) -> np.ndarray:
        rng, x = self.problem.rng("density ratio"), self._x[:, 1:]
        e = features(None, self.embedding, dims)

        def pairs(rounds: np.ndarray, sources: np.ndarray) -> np.ndarray:
            parts = [x[rounds], e[sources]]
            if x.shape[1] * e.shape[1] <= MAX_INTERACTIONS:
                parts.append(np.einsum("ip,iq->ipq", *parts).reshape(len(rounds), -1))
            return np.hstack(parts)

        check_integer(len(base), "len(reward)", 4)
        odds, half = np.empty(len(base)), rng.permutation(len(base)) % 2
        for held_out in (0, 1):
            train, test = np.flatnonzero(half != held_out), np.flatnonzero(half == held_out)
            inputs = np.vstack([pairs(train, train), pairs(train, rng.permutation(train))])
            classifier = fresh_copy(self._classifier, self.problem.random_state)
            classifier.fit(inputs, np.repeat([0, 1], len(train)))
            shuffled = np.minimum(classifier.predict_proba(pairs(test, test))[:, 1], 0.99)
            odds[test] = shuffled / (1 - shuffled)
        return base * odds / odds.mean()
