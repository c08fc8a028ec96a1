"""Reward models as an estimator uses them: at what was logged, and under the target policy."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.batch import Batch
from ..engine.protocol import Sample
from ..log import Log
from ..numerics.categories import Columns
from ..numerics.threads import for_blocks
from ..policies import PolicyRows, sweep
from ..rewards.base import Inputs, Learner, Rewards
from ..rewards.crossfit import N_FOLDS, CrossFit, Training
from ..validation import require
from ..weights.core.weighting import MAX_LISTED_EMBEDDINGS, BayesWeighting, Embeddings

GAIN_ROUNDS = 5000
GAIN_DRAWS = 2


class Direct(NamedTuple):
    values: np.ndarray  # Per round, the modelled reward of the target policy.
    draw_variance: float = 0.0  # How much it varies between draws of the embedding.


def average_draws(draws: Iterable[tuple[np.ndarray, np.ndarray]], centre: float) -> Direct:
    """Return each round's mean over the (value, share) draws, and the variance between them.

    Shares sum to 1 only on average, so whatever they leave over goes to `centre`.
    """
    mean: Any = centre
    total: Any = 0.0
    squares = 0.0
    count = 0
    for value, share in draws:
        gap = value - centre
        mean = mean + share * gap
        total = total + gap
        squares += np.square(gap).mean()
        count += 1
    variance = (squares - np.square(total).mean() / count) / max(1, count - 1)
    return Direct(mean, max(0.0, variance))


def folds_of(batch: Batch) -> np.ndarray:
    return batch.once("folds", lambda: batch.log.folds(N_FOLDS, batch.weighting().draws.seed))


def training_of(sample: Sample) -> Training:
    """Return the rounds that reward models are fitted on.

    Their rewards are at an exposure of 1, since pooled weights correct no other kind of model.
    """
    training_set = sample.training_set()
    batch, rows = training_set.batches[sample.target], training_set.rows
    weighting = batch.weighting()
    log = replace(batch.log.take(rows), coding=batch.log.fitted_coding)
    exposure = batch.exposure[rows]
    embedding = weighting.embedding.take(rows)
    if training_set.earlier is not None:
        assert weighting.bayes is not None
        earlier_log, earlier_exposure = training_set.earlier
        log = replace(log, keys={}, pscore=None, arm=None) + earlier_log
        exposure = np.append(exposure, earlier_exposure)
        embedding = weighting.bayes.embedding_of(Embeddings(slice(None), log.action))
    inputs = Inputs(log.covariates(), embedding, training_set.weights)
    seed = sample.weighting().draws.seed
    return Training(inputs, log.reward / exposure, log.folds(N_FOLDS, seed), seed, log.group)


def cross_fit(sample: Sample, learner: Learner) -> CrossFit:
    """Cross-fit `learner` on the sample. Estimators with equal learners share the fit."""
    return sample.once(learner, lambda: training_of(sample).fit(learner))


def rewards_in(batch: Batch, model: CrossFit) -> Rewards:
    return batch.once(model, lambda: model(batch.log.covariates(), folds_of(batch)))


def fitted_by(model: Any, batch: Batch) -> np.ndarray:
    """Return the model's reward of each round's logged item, which every target shares."""
    return batch.once((model, "fitted"), lambda: model.fitted(batch))


def id_embedding(action: np.ndarray, log: Log) -> Columns:
    return Columns(action.astype(np.int32)[:, None], (log.n_actions,))


@dataclass(frozen=True, eq=False)
class FittedRewards:
    """A cross-fitted q(x, e). OffCEM adds `effects`: a model of each action's residuals."""

    q: CrossFit
    effects: CrossFit | None
    exact: bool

    def fitted(self, batch: Batch) -> np.ndarray:
        fitted = rewards_in(batch, self.q)(batch.weighting().embedding)
        if self.effects is None:
            return fitted
        return fitted + rewards_in(batch, self.effects)(id_embedding(batch.log.action, batch.log))

    def direct(self, batch: Batch) -> Direct:
        weighting = batch.weighting()
        rewards = rewards_in(batch, self.q)
        values = ((rewards(drawn), share) for drawn, share in weighting.target_draws(self.exact))
        direct = average_draws(values, fitted_by(self, batch).mean())
        if self.effects is None:
            return direct
        effects = rewards_in(batch, self.effects)
        actions = weighting.draws.with_shares(MAX_LISTED_EMBEDDINGS if self.exact else 0)
        added = sum(share * effects(id_embedding(a, batch.log)) for a, share in actions)
        return Direct(direct.values + added, direct.draw_variance)

    def _in_few_rounds(self, sample: Batch) -> tuple[np.ndarray, Rewards]:
        """Return the rows of a small sample, and the model in those rounds."""
        rounds = sample.log.sample(GAIN_ROUNDS)
        return rounds, self.q(sample.log.covariates(rounds), folds_of(sample)[rounds])

    def draw_variance(self, sample: Batch) -> float:
        """Estimate the `draw_variance` of `direct` from a few of the rounds."""
        rounds, rewards = self._in_few_rounds(sample)
        draws = sample.weighting().target_draws(self.exact)
        values = ((rewards(drawn.take(rounds)), share[rounds]) for drawn, share in draws)
        return average_draws(values, 0).draw_variance

    def gains(self, sample: Batch) -> np.ndarray:
        """Return what the target loses in the model, if one dimension gets its logged value."""
        rounds, rewards = self._in_few_rounds(sample)
        weighting = sample.weighting()
        logged = weighting.embedding.take(rounds)
        n_draws = weighting.draws.count
        gains = np.zeros(len(logged.dims))
        # Draws are in the order of the actions, so take some from across the range.
        step = n_draws // GAIN_DRAWS
        for drawn, share in itertools.islice(weighting.target_draws(), step // 2, n_draws, step):
            drawn = drawn.take(rounds)
            q_target = rewards(drawn)
            for dim in logged.dims:
                lost = q_target - rewards(drawn.splice(dim, logged))
                gains[dim] += np.mean(share[rounds] * lost)
        return gains


@dataclass(frozen=True, eq=False)
class GivenRewards:
    """OBP's array of predictions q(x, a), which comes wrapped like a policy.

    Used as it is, q(x, a) biases a marginalized estimate unless it gets the differences between
    actions with one embedding right; with stochastic embeddings even the true q(x, a) does not.
    So it is replaced by its mean under pi_0(a|x, e), which depends on (x, e) alone. For
    deterministic embeddings, OffCEM and the exact forms take that risk, as it can remove a bias.
    """

    q: PolicyRows
    per_action: bool
    exact: bool

    def _bayes(self, batch: Batch) -> BayesWeighting | None:
        """Return the weighting that averages q under pi_0(a|x, e), or None to use q as it is."""
        bayes = batch.weighting().bayes
        takes_risk = self.per_action or self.exact
        return None if bayes is None or (bayes.is_deterministic and takes_risk) else bayes

    def fitted(self, batch: Batch) -> np.ndarray:
        q = self.q.during(batch.log)
        bayes = self._bayes(batch)
        logged = at_actions(q, q.action[:, None])[:, 0]
        return logged if bayes is None else _posterior_mean(bayes, q, bayes.logged(), logged)

    def direct(self, batch: Batch) -> Direct:
        q = self.q.during(batch.log)
        bayes = self._bayes(batch)
        weighting = batch.weighting()
        actions = weighting.draws.actions
        direct, drawn = np.empty(len(q)), np.empty(len(q))

        def visit(rows: slice, target: np.ndarray) -> None:
            block = q.block(rows)
            direct[rows] = np.einsum("ia,ia->i", target, block, dtype=np.float64)
            drawn[rows] = np.take_along_axis(block, actions[rows], axis=1).mean(axis=1)

        fitted_by(self, batch)  # It checks the predictions.
        sweep([weighting.pair.target], visit)
        if bayes is None:
            return Direct(direct)
        # Draws estimate only how far the posterior means fall from `direct`, which is exact.
        base = direct if self.exact else drawn
        gaps = (
            (_posterior_mean(bayes, q, embeddings, base) - base, share)
            for embeddings, share in bayes.samples(self.exact)
        )
        gap = average_draws(gaps, 0)
        return Direct(direct + gap.values, gap.draw_variance)


def at_actions(q: PolicyRows, actions: np.ndarray) -> np.ndarray:
    """Return the predictions at each round's row of `actions`, and check that all are finite."""
    predicted = np.empty(actions.shape)

    def visit(rows: slice) -> None:
        block = q.block(rows)
        require(np.isfinite(block), q.name, "be finite", block, rows.start)
        predicted[rows] = np.take_along_axis(block, actions[rows], axis=1)

    for_blocks(len(q), q.block_size, visit)
    return predicted


def _posterior_mean(
    bayes: BayesWeighting, q: PolicyRows, at: Embeddings, if_unsupported: np.ndarray
) -> np.ndarray:
    mean = bayes.posterior_mean(lambda rows, _: q.block(rows), at)
    return np.where(np.isfinite(mean), mean, if_unsupported)
