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
CAUTION = 8.0  # The policy takes this many times its variance off a score.
#: The prior variances in the regression on the history: of the level, the stretch, the activity,
#: the repeat and the similarity.
PRIOR = np.array([25, 0.03, 1, 9, 1])
MIN_Z = 2.0  # A column that is less sure than this is not worth its place in the vectors.


@dataclass(frozen=True)
class Greedy:
    """The model and its items' vectors. `level` is what all items share of each example's eta."""

    model: LinearModel
    items: np.ndarray
    level: np.ndarray

    @classmethod
    def fit(cls, examples: Examples) -> Greedy:
        inputs = _inputs(examples)
        model = LEARNER(inputs, examples.log.reward)
        logged_items = model.items(_in_slot_0(inputs.embedding))
        scores = np.einsum("ik,ik->i", model.users(inputs.x), logged_items)
        level = model.eta(inputs.x)(inputs.embedding) - scores
        return cls(model, _item_vectors(model, examples, inputs.embedding), level)

    def cautious_items(self, examples: Examples) -> np.ndarray:
        """Return the items' vectors, less a penalty for the variance of each id's effect."""
        log, weights = examples.log, examples.likelihood_weights
        link = self.model.link
        # At the mean reward: at an item's own, a lucky click would also make it look surer.
        mean = link.scaled(np.average(log.reward, weights=weights))
        information = weights * link.variance(mean) / link.dispersion
        users = self.model.users(examples.covariates)
        id_prior = np.sqrt(self.model.priors[-2])
        variances = variance_vectors(users, log.action, information, id_prior, log.n_actions)
        return self.items - CAUTION * variances


def fit_personal(examples: Examples) -> Personal | None:
    """Fit the slopes on the users' histories. Return None if neither is clearly other than 0.

    They are fitted to what the model leaves in rounds that it has not seen.
    """
    log, weights = examples.log, examples.likelihood_weights
    if (histories := Histories.of(log, weights, examples.seed)) is None:
        return None
    inputs = _inputs(examples)
    link = Link.of(log.reward, weights)
    folds = log.folds(N_FOLDS, examples.seed)
    cross_fit = Training(inputs, log.reward, folds, examples.seed).fit(LEARNER)
    predicted = cross_fit(inputs.x, folds)(inputs.embedding)
    offset = link.eta(link.scaled(predicted))

    past = histories.before(log)
    centred = offset - np.average(offset, weights=weights)
    columns = [np.ones(len(log)), centred, past.activity, *past.columns(log.action[:, None])]
    design = np.column_stack(columns)
    y = link.scaled(log.reward)
    regression = Regression(design, offset, y, weights / link.dispersion, link)
    slopes = regression.mode(PRIOR, start=np.zeros(len(PRIOR)))

    information = regression.information(link.mean(offset + design @ slopes))
    errors = np.sqrt(np.linalg.inv(information + np.diag(1 / PRIOR)).diagonal())
    is_clear = np.abs(slopes) > MIN_Z * errors
    stretch = max(1 + slopes[1], 0.5)  # The scores that the slopes join are not stretched.
    repeat, similarity = (slopes * is_clear / stretch)[-2:]
    return Personal(histories, repeat, similarity) if repeat or similarity else None


def _inputs(examples: Examples) -> Inputs:
    """Return the model's inputs, whose dimensions are the embedding's, the id and the slot."""
    log, model = examples.log, examples.embedding
    if isinstance(model, KnownWeights):
        _, size, n_dims = np.asarray(model.p_e_a).shape
        features = Columns(np.asarray(log.action_embed, np.int32), (size,) * n_dims)
    else:
        features = model.action_features.features.take(log.action)
    position = np.zeros(len(log)) if log.position is None else log.position
    slots, slot = np.unique(position, return_inverse=True)
    embedding = _with_ids(features, log.action, slot, (log.n_actions, len(slots)))
    return Inputs(examples.covariates, embedding, examples.likelihood_weights)


def _with_ids(
    features: Columns, action: np.ndarray, slot: np.ndarray, sizes: tuple[int, ...]
) -> Columns:
    codes = np.column_stack([features.codes, action, slot]).astype(np.int32)
    return replace(features, codes=codes, sizes=(*features.sizes, *sizes))


def _in_slot_0(embedding: Columns) -> Columns:
    return replace(embedding, codes=np.pad(embedding.codes[:, :-1], ((0, 0), (0, 1))))


def _item_vectors(model: LinearModel, examples: Examples, logged: Columns) -> np.ndarray:
    """Return every item's vector. If embeddings are drawn, it is the mean over p(e|a)."""
    embedding = examples.embedding
    if isinstance(embedding, CatalogWeights):
        ids = np.arange(examples.log.n_actions)
        features = embedding.action_features.features
        return model.items(_with_ids(features, ids, np.zeros_like(ids), logged.sizes[-2:]))

    def varying(dim: int) -> np.ndarray:
        """Return a vector for each category of `dim`, with the other dimensions at their first."""
        codes = np.zeros((logged.sizes[dim], len(logged.dims)), np.int32)
        codes[:, dim] = np.arange(len(codes))
        return model.items(Columns(codes, logged.sizes))

    *by_feature, by_id = (varying(dim) for dim in logged.dims[:-1])
    p_e_a = np.asarray(embedding.p_e_a)
    effects = (p_e_a[:, :, k] @ (vectors - vectors[0]) for k, vectors in enumerate(by_feature))
    return by_id + sum(effects)
