"""Weights for logs that did not keep the logging policy's whole distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..alerts import Alert
from ..log import Log, Summary
from ..numerics.categories import Columns, Dims
from ..numerics.moments import effective_size
from ..numerics.sklearn_models import check_classifier, features, fresh_copy
from ..numerics.whitening import Whitener
from ..policies import Shortlist
from ..policies.pair import Draws, Pair
from ..validation import check_integer
from .catalog import CatalogWeights
from .core.balancing import Balance, Imbalance
from .core.model import WeightModel
from .core.weighting import BayesWeighting, Weighting
from .fitted import FittedWeights
from .known import KnownWeights

MAX_INTERACTIONS = 1000
# Propensities that leave the log worth less than this share of its rounds get help from balancing.
MIN_EFFECTIVE_SHARE = 0.1

NO_PROPENSITIES = Alert(
    "no_propensities",
    "The weights use no logging probabilities, so the answer rests on an assumption that the log "
    "cannot check. They assume that the logging policy depended only on the context and the "
    "position given (--context, --position), in a way that the model can fit, and could show items "
    "with any features. If it used anything else that bears on the reward, the estimate is biased. "
    "Give each round's propensity (--propensity) to drop this assumption.",
)


@dataclass(frozen=True, eq=False)
class DensityRatioWeights(WeightModel):
    """Weights without `pi_b`: from the logged actions' propensities alone, or from none.

    The target's side of the ratio is known, so only the logging side is estimated. The log is
    first weighted as if one shared distribution of actions had made it: by `pscore`, if the call
    has it. Entropy balancing then makes the log match the target policy on every product of a
    context feature and an embedding category, which stands in for a missing `pscore`. With fixed
    features it is skipped if there is no context, if `pscore` alone gives steady weights, or if
    there is a `pscore` and the log is longer than the sample that it would be fitted on.
    The work is bounded: of a wide context or embedding, the parts furthest out of balance are kept.

    Parameters
    ----------
    estimator
        A scikit-learn classifier to use in place of `pscore` and the balancing. It learns to tell
        logged (x, e) pairs from shuffled ones, as in Sondhi, Arbour and Dimmery (2020).
    embedding_model
        The source of p(e|a): `KnownWeights`, `CatalogWeights` or `FittedWeights`. By default it
        is the call's `p_e_a`, or else fitted.
    """

    estimator: Any = None
    embedding_model: KnownWeights | CatalogWeights | FittedWeights | None = None

    needs_logging: ClassVar[bool] = False
    needs_summary: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.estimator is not None:
            check_classifier(self.estimator, "estimator")
        model = self.embedding_model
        if not isinstance(model, KnownWeights | CatalogWeights | FittedWeights | None):
            raise TypeError(
                "`embedding_model` must be KnownWeights, CatalogWeights or FittedWeights, "
                f"but it is {model!r}"
            )

    @property
    def works_in_parts(self) -> bool:
        return self.estimator is None and isinstance(self.embedding_model, CatalogWeights)

    def checked(self, log: Log) -> WeightModel:
        inner: Any = (self.embedding_model or FittedWeights()).checked(log)
        return replace(self, embedding_model=inner)

    def fit(self, survey: Summary) -> WeightModel:
        return _Reweighting(self, survey)

    def bind(self, pair: Pair, draws: Draws) -> Weighting:
        return self.fit(Summary.of(pair.log, bounded=False)).bind(pair, draws)


class _Reweighting(WeightModel):
    """A shared policy that the log can be reweighted to look like, and the balancing after it."""

    def __init__(self, model: DensityRatioWeights, summary: Summary) -> None:
        self.model = model
        counts, sample = summary.counts, summary.sample
        pscores = summary.propensities if model.estimator is None else None
        self.uses_pscore = pscores is not None
        self.shared = counts[None] / summary.n_rounds
        self._factor = None
        if pscores is not None and pscores.lowest[0] < pscores.highest:
            # A round's weight is its action's factor over its pscore. Any factor gives a valid
            # weight; the count keeps it near 1.
            mass = counts * pscores.inverse_sums
            self.shared = mass[None] / mass.sum()
            self._factor = counts * (summary.n_rounds / mass.sum())

        self.whitener = Whitener.fit(sample.covariates())
        to_shared = self.to_shared(sample)
        is_noisy = to_shared.mean() ** 2 < MIN_EFFECTIVE_SHARE * np.square(to_shared).mean()
        self.unsampled_share = 1 - len(sample) / summary.n_rounds
        # Propensities are right on average, so a fit would only add its noise to other rounds.
        is_helped = not self.uses_pscore or (is_noisy and not self.unsampled_share)
        self.balances = not model.works_in_parts or (len(self.whitener) > 0 and is_helped)
        self.imbalance: Imbalance | None = None
        self.balancing: dict[Dims, list[Balance | None]] = {}  # For each fold.
        # A fit tames the weights of its own rounds only. A thinned log's sample holds all those
        # with no reward and few of the others, so there each fold gets the other's fit.
        self.n_folds = 1 if summary.thinning == 1 else 2

    def to_shared(self, log: Log) -> np.ndarray:
        """Return the weights under which the shared policy appears to have made `log`."""
        return np.ones(len(log)) if self._factor is None else self._factor[log.action] / log.pscore

    def bind(self, pair: Pair, draws: Draws) -> Weighting:
        return DensityRatioWeighting(pair, draws, self)


class DensityRatioWeighting(Weighting):
    """The embedding model's weights against the shared policy, times the log's reweighting."""

    knows_posterior = False

    def __init__(self, pair: Pair, draws: Draws, fitted: _Reweighting) -> None:
        super().__init__(pair, draws)
        self._fitted = fitted
        self._classifier = fitted.model.estimator
        shared = pair.reference or Shortlist.shared("pscore", pair.log.action, fitted.shared)
        inner = fitted.model.embedding_model or FittedWeights()
        self._inner = inner.bind(replace(pair, known_logging=shared), draws)

    @property
    def bayes(self) -> BayesWeighting | None:
        return self._inner.bayes

    @property
    def embedding(self) -> Columns:
        return self._inner.embedding

    @property
    def dims(self) -> Dims:
        return self._inner.dims

    @property
    def cost(self) -> float:
        return self._inner.cost + 1e5 * len(self.pair.log)

    def sampling_variance(self, dims: Dims) -> float:
        size = sum(balance.size for balance in self._fitted.balancing.get(dims, ()) if balance)
        return self._fitted.unsampled_share / size if size else 0.0

    def unsupported_mass(self, dims: Dims) -> float:
        return self._inner.unsupported_mass(dims)

    def alerts(self) -> Iterator[Alert]:
        if not self._fitted.uses_pscore:
            yield NO_PROPENSITIES
        yield from self._inner.alerts()

    def learn(self, subsets: Sequence[Dims]) -> None:
        fitted = self._fitted
        new = [dims for dims in subsets if dims not in fitted.balancing]
        is_limited = self.pair.reference is not None or self.pair.is_narrow
        if not new or not fitted.balances or self._classifier is not None or is_limited:
            return
        if fitted.imbalance is None:
            to_shared = fitted.to_shared(self.pair.log)
            fitted.imbalance = Imbalance(self._x, self.embedding, to_shared, self.target_draws())
        for dims, base in zip(new, self._unbalanced(new), strict=True):
            if fitted.n_folds == 1:
                training_weights = [base]
            else:
                training_weights = [2 * base * ~in_fold for in_fold in self._folds]
            fitted.balancing[dims] = [self._balance(weights, dims) for weights in training_weights]

    def _balance(self, base: np.ndarray, dims: Dims) -> Balance | None:
        if not base.any():
            return None
        assert self._fitted.imbalance is not None
        size = effective_size(base, self.pair.log.group)
        return self._fitted.imbalance.balance(base, self._balanced_x, self.embedding, dims, size)

    @cached_property
    def _folds(self) -> list[np.ndarray]:
        """A mask of the rounds in each fold."""
        log, n_folds = self.pair.log, self._fitted.n_folds
        fold = log.folds(n_folds, self.draws.seed) if n_folds > 1 else np.zeros(len(log), np.int8)
        return [fold == number for number in range(n_folds)]

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        weights = self._unbalanced(subsets)
        for row, dims in zip(weights, subsets, strict=True):
            if self._classifier is not None:
                row[:] = self._classified(row, dims)
            for fold, balance in enumerate(self._fitted.balancing.get(dims, ())):
                if balance:
                    rows = np.flatnonzero(row * self._folds[fold])
                    row[rows] *= balance.factor(self._balanced_x[rows], self.embedding.take(rows))
        return weights

    def _unbalanced(self, subsets: Sequence[Dims]) -> np.ndarray:
        pair = self.pair
        if pair.is_narrow:  # The items with the logged one's features may not have been on offer.
            return np.tile(pair.target.logged / pair.log.pscore, (len(subsets), 1))
        if pair.reference is not None:
            return self._inner.weights(subsets) * (pair.reference.logged / pair.log.pscore)
        return self._inner.weights(subsets) * self._fitted.to_shared(pair.log)

    @property
    def _x(self) -> np.ndarray:
        """The whitened covariates, after a constant 1."""
        return self._fitted.whitener(self.pair.log.covariates())

    @cached_property
    def _balanced_x(self) -> np.ndarray:
        """`_x` in only the directions that are balanced."""
        assert self._fitted.imbalance is not None
        return self._x @ self._fitted.imbalance.directions

    def _classified(self, base: np.ndarray, dims: Dims) -> np.ndarray:
        """Multiply `base` by the cross-fitted odds that each (x, e) pair is a shuffled one."""
        rng = self.draws.rng("density ratio")
        x = self._x[:, 1:]
        e = features(None, self.embedding, dims)

        def pairs(rounds: np.ndarray, sources: np.ndarray) -> np.ndarray:
            parts = [x[rounds], e[sources]]
            if x.shape[1] * e.shape[1] <= MAX_INTERACTIONS:
                parts.append(np.einsum("ip,iq->ipq", *parts).reshape(len(rounds), -1))
            return np.hstack(parts)

        check_integer(len(base), "len(reward)", 4)
        odds = np.empty(len(base))
        half = self.pair.log.folds(2, self.draws.seed)
        for held_out in (0, 1):
            train, test = np.flatnonzero(half != held_out), np.flatnonzero(half == held_out)
            inputs = np.vstack([pairs(train, train), pairs(train, rng.permutation(train))])
            classifier = fresh_copy(self._classifier, self.draws.seed)
            classifier.fit(inputs, np.repeat([0, 1], len(train)))
            shuffled = np.minimum(classifier.predict_proba(pairs(test, test))[:, 1], 0.99)
            odds[test] = shuffled / (1 - shuffled)
        return base * odds / odds.mean()
