"""What a reward model adds to an estimate: its own value of the target, and its fit to the log."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import require
from ..log import Log
from ..numerics.categories import Columns
from ..numerics.sampling import Rows
from ..numerics.threads import for_blocks
from ..policies import PolicyRows, sweep
from ..rewards.base import Inputs
from ..rewards.crossfit import N_FOLDS, CrossFit
from ..rewards.linear import LinearModel
from ..rewards.supplied import supplied_learner
from ..weights.core.weighting import MAX_LISTED_EMBEDDINGS, BayesWeighting, Embeddings, Weighting
from .estimators import Rewards

GAIN_ROUNDS = 5000
GAIN_DRAWS = 2


@dataclass(frozen=True)
class Baseline:
    direct: np.ndarray  # Per round, the modelled reward of the target policy.
    draw_variance: float = 0.0  # How much it varies between draws of the embedding.
    further: np.ndarray | None = None  # See `Terms`.

    def mapped(self, function: Callable[..., np.ndarray], *others: Baseline) -> Baseline:
        """With a function of each array, and of the same array of the `others`."""
        direct = function(self.direct, *(other.direct for other in others))
        if self.further is None:
            return replace(self, direct=direct)
        further = function(self.further, *(other.further for other in others))
        return replace(self, direct=direct, further=further)


@dataclass(frozen=True)
class Predictions:
    """A reward model on one batch. The functions take the name of one of its targets."""

    fitted: np.ndarray  # Per round, the modelled reward of what was logged.
    baseline: Callable[[str], Baseline]
    #: What the logged items' weights add to `direct`, and their columns, which precede `further`.
    correction: Callable[[str], Baseline] | None = None


#: It takes a batch's weightings, by target.
RewardModel = Callable[[Mapping[str, Weighting]], Predictions]


def average_draws(draws: Iterable[tuple[np.ndarray, np.ndarray]], centre: float) -> Baseline:
    """Per round, the mean of (value, share) draws.

    Shares sum to 1 only on average, so whatever they leave over goes to `centre`.
    """
    mean: Any = centre
    total: Any = 0.0
    squares, count = 0.0, 0
    for value, share in draws:
        value = value - centre
        mean, total = mean + share * value, total + value
        squares, count = squares + np.square(value).mean(), count + 1
    return Baseline(mean, max(0.0, (squares - np.square(total).mean() / count) / max(1, count - 1)))


class ModelledRewards:
    """A cross-fitted q(x, e). OffCEM adds a shrunken linear model of each action's residuals."""

    def __init__(self, rewards: Rewards, sample: Weighting) -> None:
        log, self._seed, self._exact = sample.batch.log, sample.draws.seed, rewards.exact
        learner = None if rewards.model is None else supplied_learner(rewards.model, log.reward)
        rows = log.bounded_rows
        x, folds = self._known(log, rows)
        inputs, reward = Inputs(x, sample.embedding.take(rows)), log.reward[rows]
        group = None if log.group is None else log.group[rows]
        self._fit = CrossFit.fit(learner, inputs, reward, folds, self._seed, group)
        self._effects = None
        if rewards.per_action:
            residual, inputs = reward - self._fit(inputs, folds), _of(x, log.action[rows], log)
            self._effects = CrossFit.fit(LinearModel, inputs, residual, folds, self._seed)

    def _known(self, log: Log, rows: Rows = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        return log.covariates(rows), log.folds(N_FOLDS, self._seed)[rows]

    def __call__(self, weightings: Mapping[str, Weighting]) -> Predictions:
        first, effects = next(iter(weightings.values())), self._effects
        log = first.batch.log
        x, folds = self._known(log)
        fitted = self._fit(Inputs(x, first.embedding), folds)
        fitted += effects(_of(x, log.action, log), folds) if effects else 0

        def baseline(name: str) -> Baseline:
            weighting = weightings[name]
            draws = weighting.target_draws(self._exact)
            values = ((self._fit(Inputs(x, e), folds), share) for e, share in draws)
            found = average_draws(values, fitted.mean())
            if effects is None:
                return found
            actions = weighting.draws.with_shares(self._exact * MAX_LISTED_EMBEDDINGS)
            own = sum(share * effects(_of(x, action, log), folds) for action, share in actions)
            return Baseline(found.direct + own, found.draw_variance)

        return Predictions(fitted, baseline)

    def gains(self, weighting: Weighting) -> np.ndarray:
        """Per dimension, the modelled reward lost by giving the target the logged value there."""
        log, n_draws = weighting.batch.log, weighting.draws.count
        rounds = log.sample(GAIN_ROUNDS)
        logged, (x, folds) = weighting.embedding.take(rounds), self._known(log, rounds)
        gains = np.zeros(len(logged.dims))
        # Draws are in the order of the actions, so take some from across the range.
        step = n_draws // GAIN_DRAWS
        for drawn, share in itertools.islice(weighting.target_draws(), step // 2, n_draws, step):
            drawn = drawn.take(rounds)
            whole = self._fit(Inputs(x, drawn), folds)
            for dim in logged.dims:
                lost = whole - self._fit(Inputs(x, drawn.splice(dim, logged)), folds)
                gains[dim] += np.mean(share[rounds] * lost)
        return gains


def _of(x: np.ndarray, action: np.ndarray, log: Log) -> Inputs:
    return Inputs(x, Columns(action.astype(np.int32)[:, None], (log.n_actions,)))


@dataclass(frozen=True)
class GivenRewards:
    """OBP's array of predictions q(x, a), which comes wrapped like a policy.

    Used as it is, q(x, a) biases a marginalized estimate unless it gets the differences between
    actions with one embedding right; with stochastic embeddings even the true q(x, a) does not.
    So it is replaced by its mean under pi_0(a|x, e), which depends on (x, e) alone. For
    deterministic embeddings, OffCEM and the exact forms take that risk, as it can remove a bias.
    """

    rewards: Rewards

    def _bayes(self, weighting: Weighting) -> BayesWeighting | None:
        bayes, takes_risk = weighting.bayes, self.rewards.per_action or self.rewards.exact
        return None if bayes is None or (bayes.is_deterministic and takes_risk) else bayes

    def __call__(self, weightings: Mapping[str, Weighting]) -> Predictions:
        first = next(iter(weightings.values()))
        q, bayes = self.rewards.predictions.during(first.batch.log), self._bayes(first)
        own = at_actions(q, q.action[:, None])[:, 0]
        fitted = own if bayes is None else _posterior_mean(bayes, q, bayes.logged(), own)
        return Predictions(fitted, lambda name: self._baseline(q, weightings[name]))

    def _baseline(self, q: PolicyRows, weighting: Weighting) -> Baseline:
        bayes, actions = self._bayes(weighting), weighting.draws.actions
        direct, own = np.empty(len(q)), np.empty(len(q))

        def visit(rows: slice, target: np.ndarray) -> None:
            block = q.block(rows)
            direct[rows] = np.einsum("ia,ia->i", target, block, dtype=np.float64)
            own[rows] = np.take_along_axis(block, actions[rows], axis=1).mean(axis=1)

        sweep([weighting.batch.target], visit)
        if bayes is None:
            return Baseline(direct)
        # Draws estimate only how far the posterior means fall from `direct`, which is exact.
        exact = self.rewards.exact
        own = direct if exact else own
        draws = ((_posterior_mean(bayes, q, e, own) - own, s) for e, s in bayes.samples(exact))
        found = average_draws(draws, 0.0)
        return Baseline(direct + found.direct, found.draw_variance)


def at_actions(q: PolicyRows, actions: np.ndarray) -> np.ndarray:
    """The predictions at each round's row of `actions`."""
    found = np.empty(actions.shape)

    def visit(rows: slice) -> None:
        block = q.block(rows)
        require(np.isfinite(block), q.name, "be finite", block, rows.start)
        found[rows] = np.take_along_axis(block, actions[rows], axis=1)

    for_blocks(len(q), q.block_size, visit)
    return found


def _posterior_mean(
    bayes: BayesWeighting, q: PolicyRows, at: Embeddings, if_unsupported: np.ndarray
) -> np.ndarray:
    found = bayes.posterior_mean(lambda rows, _: q.block(rows), at)
    return np.where(np.isfinite(found), found, if_unsupported)
