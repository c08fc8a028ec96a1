"""What a reward model adds to an estimate: its own value of the target, and its fit to the log."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import as_numbers, check_actions, check_rows, require
from ..columns import Columns
from ..parallel import stride
from ..policies import sweep
from ..policies.dense import DenseRows, at_positions
from ..rewards.base import Inputs
from ..rewards.crossfit import CrossFit, random_folds
from ..rewards.linear import LinearModel
from ..rewards.supplied import supplied_learner
from ..weights.base import Weighting
from ..weights.bayes import Sample

GAIN_ROUNDS = 5000
GAIN_DRAWS = 2
_PREDICTIONS = "estimated_rewards_by_reg_model"


@dataclass(frozen=True)
class Baseline:
    direct: np.ndarray  # Per round, the modelled reward of the target policy.
    fitted: np.ndarray  # Per round, the modelled reward of what was logged.
    draw_variance: float  # How much the former varies between draws of the embedding.


def average_draws(
    draws: Iterable[tuple[np.ndarray, np.ndarray | float]], centre: float
) -> tuple[np.ndarray, float]:
    """Per round, the mean of (value, share) draws; and their mean variance within a round.

    Shares sum to 1 only on average, so whatever they leave over goes to `centre`.
    """
    mean: Any = centre
    total: Any = 0.0
    squares, count = 0.0, 0
    for value, share in draws:
        value = value - centre
        mean, total = mean + share * value, total + value
        squares, count = squares + np.square(value).mean(), count + 1
    return mean, max(0.0, (squares - np.square(total).mean() / count) / (count - 1))


class ModelledRewards:
    """A cross-fitted model q(x, e) for one problem. It is fitted on first use."""

    def __init__(self, weighting: Weighting, model: Any = None) -> None:
        self._weighting, self._model, self._problem = weighting, model, weighting.problem

    @cached_property
    def _x(self) -> np.ndarray:
        return self._problem.log.covariates()

    @cached_property
    def _folds(self) -> np.ndarray:
        return random_folds(len(self._problem.log), self._problem.rng("folds"))

    @cached_property
    def _fit(self) -> CrossFit:
        reward, inputs = self._problem.log.reward, Inputs(self._x, self._weighting.embedding)
        learner = None if self._model is None else supplied_learner(self._model, reward)
        return CrossFit.fit(learner, inputs, reward, self._folds, self._problem.random_state)

    def _predict(self, embedding: Columns) -> np.ndarray:
        return self._fit(Inputs(self._x, embedding), self._folds)

    @cached_property
    def baseline(self) -> Baseline:
        fitted = self._predict(self._weighting.embedding)
        draws = ((self._predict(e), share) for e, share in self._weighting.target_draws())
        direct, variance = average_draws(draws, fitted.mean())
        return Baseline(direct, fitted, variance)

    def with_action_effects(self) -> Baseline:
        """OffCEM's f(x, a): q(x, e), plus a shrunken linear model of each action's residuals."""
        problem, log, base = self._problem, self._problem.log, self.baseline

        def inputs(action: np.ndarray) -> Inputs:
            return Inputs(self._x, Columns(action.astype(np.int32)[:, None], (log.n_actions,)))

        residual = log.reward - base.fitted
        fit = CrossFit.fit(LinearModel, inputs(log.action), residual, self._folds, 0)
        drawn = sum(fit(inputs(action), self._folds) for action in problem.target_actions.T)
        fitted = base.fitted + fit(inputs(log.action), self._folds)
        return Baseline(base.direct + drawn / problem.n_draws, fitted, base.draw_variance)

    def gains(self) -> np.ndarray:
        return modelled_gains(self._weighting, self._fit, self._x, self._folds)


def modelled_gains(
    weighting: Weighting, fit: CrossFit, x: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Per dimension, the modelled reward lost by giving the target the logged value there."""
    rounds, n_draws = slice(None, None, stride(len(x), GAIN_ROUNDS)), weighting.problem.n_draws
    logged, x, folds = weighting.embedding.take(rounds), x[rounds], folds[rounds]
    gains = np.zeros(len(logged.dims))
    # Draws are in the order of the actions, so take some from across the range.
    step = n_draws // GAIN_DRAWS
    for drawn, share in itertools.islice(weighting.target_draws(), step // 2, n_draws, step):
        drawn = drawn.take(rounds)
        whole = fit(Inputs(x, drawn), folds)
        for dim in logged.dims:
            lost = whole - fit(Inputs(x, drawn.splice(dim, logged)), folds)
            gains[dim] += np.mean(share[rounds] * lost)
    return gains


def given_baseline(weighting: Weighting, predictions: Any, per_action: bool) -> Baseline:
    """The baseline from OBP's array of predictions q(x, a).

    Used as it is, q(x, a) biases a marginalized estimate unless it gets the differences between
    actions with one embedding right; with stochastic embeddings even the true q(x, a) does not.
    So it is replaced by its mean under pi_0(a|x, e), which depends on (x, e) alone. OffCEM, which
    is `per_action`, takes that risk for deterministic embeddings, where it can remove a bias.
    """
    problem, log = weighting.problem, weighting.problem.log
    array = as_numbers(predictions, _PREDICTIONS, (2, 3))
    check_rows(len(array), _PREDICTIONS, len(log))
    check_actions(array.shape[1], _PREDICTIONS, log.n_actions)
    q = DenseRows(_PREDICTIONS, log.action, *at_positions(array, log, _PREDICTIONS))
    direct, fitted = np.empty(len(log)), np.empty(len(log))
    drawn = np.empty(problem.target_actions.shape)

    def visit(rows: slice, target: np.ndarray) -> None:
        block = q.block(rows)
        require(np.isfinite(block), _PREDICTIONS, "be finite", block, rows.start)
        direct[rows] = np.einsum("ia,ia->i", target, block, dtype=np.float64)
        fitted[rows] = block[np.arange(len(block)), log.action[rows]]
        drawn[rows] = np.take_along_axis(block, problem.target_actions[rows], axis=1)

    sweep([problem.target], visit)
    bayes = weighting.bayes
    if bayes is None or (per_action and bayes.is_deterministic):
        return Baseline(direct, fitted, 0.0)

    def posterior_mean(sample: Sample, if_unsupported: np.ndarray) -> np.ndarray:
        found = bayes.posterior_mean(lambda rows, _: q.block(rows), sample)
        return np.where(np.isfinite(found), found, if_unsupported)

    # The draws estimate only how far the posterior means fall from the exact `direct`.
    own = drawn.mean(axis=1)
    draws = ((posterior_mean(sample, own) - own, share) for sample, share in bayes.samples())
    correction, variance = average_draws(draws, 0.0)
    return Baseline(direct + correction, posterior_mean(bayes.logged(), fitted), variance)
