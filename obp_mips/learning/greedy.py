"""The default estimator's reward model, with an effect for each item's id, as two towers.

    score(user, item) = z(context) . B(item) - caution + slopes . history(user, item)

A round's slot is one more category. It moves all items alike, so it is left out of the scores.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.categories import Columns
from ..rewards.base import Inputs
from ..rewards.crossfit import N_FOLDS, Training
from ..rewards.history import Histories
from ..rewards.linear import Linear, LinearModel
from ..rewards.link import Link
from ..rewards.regression import Regression
from ..weights.catalog import CatalogWeights
from ..weights.known import KnownWeights
from .caution import variance_vectors
from .examples import Examples
from .personal import Personal

LEARNER = Linear(max_crossed=16, max_cells=0)  # An id says all that a combination would.
CAUTION = 8.0  # Times its variance, which the policy takes off a score.
#: Of the regression on the history: the level, the stretch, and the columns of `Past`.
PRIOR = np.array([25, 0.03, 1, 9, 1])
MIN_Z = 2.0  # A column that is less sure than this is not worth its place in the vectors.


@dataclass(frozen=True)
class Greedy:
    """`level` is what all items share in each example, on the link's scale."""

    model: LinearModel
    items: np.ndarray
    level: np.ndarray

    @classmethod
    def fit(cls, examples: Examples) -> Greedy:
        inputs = _inputs(examples)
        model = LEARNER(inputs, examples.log.reward)
        scores = np.einsum(
            "ik,ik->i", model.users(inputs.x), model.items(_in_slot_0(inputs.embedding))
        )
        return cls(
            model,
            _items(model, examples, inputs.embedding),
            model.eta(inputs.x)(inputs.embedding) - scores,
        )

    def cautious(self, examples: Examples) -> np.ndarray:
        """The items' vectors, less what the examples leave unsure of each."""
        log, link = examples.log, self.model.link
        # At the mean reward: at an item's own, a lucky click would also make it look surer.
        mean = link.scaled(np.average(log.reward, weights=examples.worth))
        information = examples.worth * link.variance(mean) / link.dispersion
        users, prior = self.model.users(examples.covariates), np.sqrt(self.model.priors[-2])
        return self.items - CAUTION * variance_vectors(
            users, log.action, information, prior, log.n_actions
        )


def personal(examples: Examples) -> Personal | None:
    """The slopes are fitted to what the model leaves in rounds that it has not seen."""
    log, worth, inputs = examples.log, examples.worth, _inputs(examples)
    if (histories := Histories.of(log, worth, examples.seed)) is None:
        return None
    link, folds = Link.of(log.reward, worth), log.folds(N_FOLDS, examples.seed)
    fitted = Training(inputs, log.reward, folds, examples.seed).fit(LEARNER)
    offset = link.eta(link.scaled(fitted(inputs.x, folds)(inputs.embedding)))
    past, centred = histories.before(log), offset - np.average(offset, weights=worth)
    columns = [np.ones(len(log)), centred, past.activity, *past.columns(log.action[:, None])]
    design = np.column_stack(columns)
    regression = Regression(design, offset, link.scaled(log.reward), worth / link.dispersion, link)
    slopes = regression.mode(PRIOR, 0 * PRIOR)
    information = regression.information(link.mean(offset + design @ slopes))
    errors = np.sqrt(np.linalg.inv(information + np.diag(1 / PRIOR)).diagonal())
    repeat, similarity = (slopes * (np.abs(slopes) > MIN_Z * errors) / max(1 + slopes[1], 0.5))[-2:]
    return Personal(histories, repeat, similarity) if repeat or similarity else None


def _inputs(examples: Examples) -> Inputs:
    """The embedding's dimensions, then the id, then the slot."""
    log, model = examples.log, examples.embedding
    if isinstance(model, KnownWeights):
        _, size, n_dims = np.asarray(model.p_e_a).shape
        features = Columns(np.asarray(log.action_embed, np.int32), (size,) * n_dims)
    else:
        features = model.action_features.features.take(log.action)
    position = np.zeros(len(log)) if log.position is None else log.position
    slots, slot = np.unique(position, return_inverse=True)
    embedding = _with_ids(features, log.action, slot, (log.n_actions, len(slots)))
    return Inputs(examples.covariates, embedding, examples.worth)


def _with_ids(
    features: Columns, action: np.ndarray, slot: np.ndarray, sizes: tuple[int, ...]
) -> Columns:
    codes = np.column_stack([features.codes, action, slot]).astype(np.int32)
    return replace(features, codes=codes, sizes=(*features.sizes, *sizes))


def _in_slot_0(embedding: Columns) -> Columns:
    return replace(embedding, codes=np.pad(embedding.codes[:, :-1], ((0, 0), (0, 1))))


def _items(model: LinearModel, examples: Examples, logged: Columns) -> np.ndarray:
    """If embeddings are drawn, an item's vector is their mean."""
    ids, weights = np.arange(examples.log.n_actions), examples.embedding
    if isinstance(weights, CatalogWeights):
        return model.items(
            _with_ids(weights.action_features.features, ids, 0 * ids, logged.sizes[-2:])
        )

    def varying(dim: int) -> np.ndarray:
        codes = np.outer(np.arange(logged.sizes[dim]), np.array(logged.dims) == dim)
        return model.items(Columns(codes.astype(np.int32), logged.sizes))

    each, p_e_a = [varying(dim) for dim in logged.dims[:-1]], np.asarray(weights.p_e_a)
    return each[-1] + sum(
        p_e_a[:, :, k] @ (effects - effects[0]) for k, effects in enumerate(each[:-1])
    )
