"""The paper's estimated weights: regress the action on the context and the embedding."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import CategoricalNB

from ..checks import check_memory
from ..columns import Dims
from ..learners import check_classifier, features, fresh_copy
from ..parallel import slices
from ..policies.support import deficient_mass
from .base import Problem, Weighting, WeightModel
from .fitted import FittedWeighting, unlogged_warnings

PREDICTED_ELEMENTS = 2**21


@dataclass(frozen=True, eq=False)
class ClassifierWeights(WeightModel):
    """w(x, e) = sum_a p(a|x, e) pi(a|x) / pi_0(a|x), with p(a|x, e) from a classifier.

    Parameters
    ----------
    estimator
        A scikit-learn classifier with `predict_proba`; by default, logistic regression. A copy is
        fitted for each subset of dimensions, on the context and the embedding, with categorical
        columns one-hot encoded. A `CategoricalNB` gets the embedding's codes alone.
    use_context
        False fits any classifier on the embedding alone, which is right only if the logging
        policy ignores the context.
    """

    estimator: Any = field(default_factory=lambda: LogisticRegression(max_iter=1000))
    use_context: bool = True

    def __post_init__(self) -> None:
        check_classifier(self.estimator, "estimator")

    def bind(self, problem: Problem) -> Weighting:
        return ClassifierWeighting(problem, self)


class ClassifierWeighting(Weighting):
    def __init__(self, problem: Problem, model: ClassifierWeights) -> None:
        super().__init__(problem)
        self._model = model
        log = problem.log
        self._classes = np.flatnonzero(log.action_counts)
        check_memory(
            3 * 8 * len(log) * len(self._classes),
            f"A classifier of {len(self._classes):,} actions on {len(log):,} rounds",
            "Use CatalogWeights if the features are fixed per item, or else FittedWeights",
        )

    @property
    def cost(self) -> float:
        return 1000 * len(self.problem.log) * len(self._classes) + 1e8

    @cached_property
    def bayes(self) -> FittedWeighting:
        return FittedWeighting(self.problem)

    def unsupported_mass(self, dims: Dims) -> float:
        """A mean of action weights misses deficient actions, even where embeddings would not."""
        return deficient_mass(self.problem.target, self.problem.logging)

    @property
    def unknown_mass(self) -> float:
        return self.problem.unlogged_action_mass

    def warnings(self) -> Iterator[str]:
        return unlogged_warnings(self.problem)

    def _weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        # Find any fault in the policies now, and not after a long fit.
        _ = self.problem.target.summary
        self.problem.check_logged_actions()
        return np.array([self._fit_weights(dims) for dims in subsets])

    def _fit_weights(self, dims: Dims) -> np.ndarray:
        problem, log = self.problem, self.problem.log
        if len(self._classes) == 1:
            return problem.target.summary.logged / problem.logging.summary.logged
        if isinstance(self._model.estimator, CategoricalNB):
            inputs = self.embedding.codes[:, dims]
        else:
            context = log.context if self._model.use_context else None
            inputs = features(context, self.embedding, dims)
        classifier = fresh_copy(self._model.estimator, problem.random_state).fit(inputs, log.action)

        weights = np.empty(len(log))
        for rows in slices(len(log), PREDICTED_ELEMENTS // log.n_actions):
            target = problem.target.block(rows)[:, classifier.classes_]
            logging = problem.logging.block(rows)[:, classifier.classes_]
            ratio = np.divide(target, logging, out=np.zeros(target.shape), where=logging > 0)
            weights[rows] = np.einsum("ia,ia->i", ratio, classifier.predict_proba(inputs[rows]))
        return weights
