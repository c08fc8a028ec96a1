"""The paper's estimated weights: regress the action on the context and the embedding."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import CategoricalNB

from ..alerts import Alert
from ..numerics.categories import Dims, combine, representatives
from ..numerics.sklearn_models import check_classifier, features, fresh_copy
from ..numerics.threads import slices
from ..policies.pair import Draws, Pair
from ..policies.support import deficient_mass
from ..validation import check_memory
from .core.model import WeightModel
from .core.weighting import Weighting
from .fitted import FittedWeighting, unlogged_alerts

PREDICTED_ELEMENTS = 2**19


@dataclass(frozen=True, eq=False)
class ClassifierWeights(WeightModel):
    """w(x, e) = sum_a p(a|x, e) pi(a|x) / pi_0(a|x), with p(a|x, e) from a classifier.

    Parameters
    ----------
    estimator
        A scikit-learn classifier with `predict_proba`; by default, logistic regression. A copy is
        fitted for each subset of dimensions, on the context and the embedding, with categorical
        columns one-hot encoded. A `CategoricalNB` gets the embedding's codes alone. Either also
        gets the position, if the logging policy depends on it.
    use_context
        False fits any classifier on the embedding alone, which is right only if the logging
        policy ignores the context.
    """

    estimator: Any = field(default_factory=lambda: LogisticRegression(max_iter=1000))
    use_context: bool = True

    def __post_init__(self) -> None:
        check_classifier(self.estimator, "estimator")

    def bind(self, pair: Pair, draws: Draws) -> Weighting:
        return ClassifierWeighting(pair, draws, self)


class ClassifierWeighting(Weighting):
    def __init__(self, pair: Pair, draws: Draws, model: ClassifierWeights) -> None:
        super().__init__(pair, draws)
        self._model = model
        self._cached_ratios: dict[int, np.ndarray] = {}  # By the first row of each block.
        log = pair.log
        self._classes = np.flatnonzero(log.action_counts)
        check_memory(
            3 * 8 * len(log) * len(self._classes),
            f"A classifier of {len(self._classes):,} actions on {len(log):,} rounds",
            "Use CatalogWeights if the features are fixed per item, or else FittedWeights",
        )

    @property
    def cost(self) -> float:
        return 1000 * len(self.pair.log) * len(self._classes) + 1e8

    @cached_property
    def bayes(self) -> FittedWeighting:
        return FittedWeighting(self.pair, self.draws)

    def unsupported_mass(self, dims: Dims) -> float:
        """A mean of action weights misses deficient actions, even where embeddings would not."""
        return deficient_mass(self.pair.target, self.pair.logging)

    @property
    def unknown_mass(self) -> float:
        return self.pair.unlogged_action_mass

    def alerts(self) -> Iterator[Alert]:
        return unlogged_alerts(self.pair)

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        # Find any fault in the policies now, and not after a long fit.
        _ = self.pair.target.logged
        self.pair.check_logged_actions()
        return np.array([self._fit_weights(dims) for dims in subsets])

    @cached_property
    def _needs_position(self) -> bool:
        """Whether the logging policy differs between positions by more than a log's own noise."""
        position = self.pair.log.position
        if position is None or not np.ptp(position):
            return False
        mass = self.pair.logging.spread((position[:, None] == np.unique(position)) * 1.0)
        mass = mass[mass.any(axis=1)]
        expected = np.outer(mass.sum(axis=1), mass.sum(axis=0)) / mass.sum()
        return bool((np.square(mass - expected) / expected).mean() > 0.5)

    def _fit_weights(self, dims: Dims) -> np.ndarray:
        pair, log = self.pair, self.pair.log
        if len(self._classes) == 1:
            return pair.target.logged / pair.logging.logged
        classifier = fresh_copy(self._model.estimator, self.draws.seed)
        if isinstance(classifier, CategoricalNB):
            predict = self._fit_on_counts(classifier, dims)
        else:
            context = log.covariates() if self._needs_position else log.context
            inputs = features(context if self._model.use_context else None, self.embedding, dims)
            classifier.fit(inputs, log.action)

            def predict(rows: slice) -> np.ndarray:
                return classifier.predict_proba(inputs[rows])

        blocks = slices(len(log), PREDICTED_ELEMENTS // log.n_actions)
        parts = [np.einsum("ia,ia->i", self._action_weights(r), predict(r)) for r in blocks]
        return np.concatenate(parts)

    def _action_weights(self, rows: slice) -> np.ndarray:
        """Return w(x, a) for every action that was logged. It is cached for computed policies."""
        if rows.start in self._cached_ratios:
            return self._cached_ratios[rows.start]
        policies = self.pair.target, self.pair.logging
        target, logging = (policy.block(rows).take(self._classes, axis=1) for policy in policies)
        ratio = np.divide(target, logging, out=np.zeros(target.shape), where=logging > 0)
        if any(policy.is_computed for policy in policies):
            self._cached_ratios[rows.start] = ratio
        return ratio

    def _fit_on_counts(
        self, classifier: CategoricalNB, dims: Dims
    ) -> Callable[[slice], np.ndarray]:
        """Naive Bayes depends on counts alone, so it need see each distinct round only once."""
        log = self.pair.log
        codes = self.embedding.codes[:, dims]
        if self._needs_position and log.position is not None:
            codes = np.column_stack([codes, log.position])
        cell, n_cells = combine([*codes.T, log.action])
        first = representatives(cell, n_cells)
        classifier.fit(codes[first], log.action[first], sample_weight=np.bincount(cell))
        posterior = classifier.predict_proba(codes[first])
        return lambda rows: posterior[cell[rows]]
