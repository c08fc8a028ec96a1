"""The adaptive estimator's reward model: the features first, and then what the policies add."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.adaptive import Evidence
from ..inference.strata import N_STRATA, stratum_of
from ..log import Log
from ..numerics.categories import Columns, Dims
from ..numerics.moments import effective_size
from ..policies import PolicyRows
from ..rewards.base import Inputs
from ..rewards.crossfit import N_FOLDS, CrossFit, check_folds
from ..rewards.direct import FIXED, DirectFit
from ..rewards.features import FeatureModel
from ..rewards.link import Link
from ..rewards.opinions import Kind, Opinions, liking
from ..rewards.records import item_records, precision_of, usual_propensities
from ..rewards.supplied import supplied_learner
from ..weights.core.action import ActionWeighting
from ..weights.core.weighting import Weighting, policies_of
from .baseline import Baseline, Predictions, at_actions, average_draws
from .estimators import Rewards

PLAIN_VARIANCES = (25.0, 0.1, 0.1, 1.0)  # Of the coefficients of `_plain_columns`.
PROFILED_ROUNDS = 4000
MIN_IMPORTANCE = 0.02  # A feature's share of the variance that they all explain.
MAX_TRIED_DIMS = 6
# The effective size that feature-level weights must keep: in rounds, and as a share of the log.
MIN_FEATURE_ROUNDS, MIN_FEATURE_SHARE = 300, 0.05


@dataclass(frozen=True)
class _Known:
    """A batch's covariates and folds, which every draw shares."""

    x: np.ndarray
    folds: np.ndarray
    by_fold: Sequence[tuple[np.ndarray, np.ndarray]]  # Each fold's rows, and their whitened x.


class AdaptiveRewards:
    """q(x, a, e), cross-fitted in two steps on a link's scale.

    The first is `FeatureModel`. The second adds the item's record in other folds and `Opinions`,
    as far as the log shows that they matter.
    """

    def __init__(self, rewards: Rewards, sample: Mapping[str, Weighting], n_rounds: int) -> None:
        first = next(iter(sample.values()))
        rows, self._seed, self._n_rounds = first.batch.log.bounded_rows, first.draws.seed, n_rounds
        log, embedding = first.batch.log.take(rows), first.embedding.take(rows)
        self._vectors, self._predictions = first.item_vectors, rewards.predictions
        self.link = link = Link.of(log.reward)
        y, folds, x = link.scaled(log.reward), log.folds(N_FOLDS, self._seed), log.covariates()
        check_folds(folds)
        self._supplied = None
        if rewards.model is not None:
            learner = supplied_learner(rewards.model, log.reward)
            self._supplied = CrossFit.fit(
                learner, Inputs(x, embedding), log.reward, folds, self._seed
            )
        vectors = {dim: table[log.action] for dim, table in self._vectors.items()}
        policies = [policy.take(rows) for policy in policies_of(sample).values()]
        self._features = FeatureModel(x, embedding, vectors, y, folds, link)
        plain = self._plain_columns(self._known(log), embedding, log.action)
        offset = self._features.intercept + plain[1] + plain[2]
        precision = precision_of(log, y, link.mean(offset), link)
        self._records = item_records(log, y, link.mean(offset), folds, link, precision)
        self._opinions = Opinions(policies, len(sample))
        self._usual = usual_propensities(log) if first.batch.known_logging is None else None
        direct = list(self._direct_columns(log, policies, log.action[:, None], log.pscore))
        design = np.column_stack([*plain, *(column for _, column in direct)])
        kinds = np.array([FIXED] * len(plain) + [kind for kind, _ in direct])
        gains = link.log_likelihood(y, offset) - link.log_likelihood(y, offset - plain[2])
        skill = precision * float(gains.sum())
        prior = np.array(PLAIN_VARIANCES[: len(plain)])
        self._fit = DirectFit.of(design, kinds, prior, offset, y, folds, link, precision, skill)
        self.evidence = self._evidence(log, policies, list(sample), design[:, len(plain) :])

    def _known(self, log: Log) -> _Known:
        x, folds = log.covariates(), log.folds(N_FOLDS, self._seed)
        rows = (np.flatnonzero(folds == fold) for fold in range(N_FOLDS))
        return _Known(x, folds, [(own, self._features.whiten(x[own])) for own in rows])

    def _plain_columns(self, known: _Known, embedding: Columns, action: np.ndarray) -> np.ndarray:
        """A constant, the two parts of the feature model, and any model of the caller's."""
        columns = np.ones((3 + (self._supplied is not None), len(action)))
        for fold, (rows, x) in enumerate(known.by_fold):
            vectors = {dim: table[action[rows]] for dim, table in self._vectors.items()}
            columns[1:3, rows] = self._features(x, embedding.take(rows), vectors, fold)
        if self._supplied is not None:
            found = self._on_link(self._supplied(Inputs(known.x, embedding), known.folds))
            columns[3] = found - columns[1] - columns[2]
        return columns

    def _on_link(self, reward: np.ndarray) -> np.ndarray:
        return np.clip(self.link.eta(self.link.scaled(reward)) - self._features.intercept, -8, 8)

    def _direct_columns(
        self,
        log: Log,
        policies: Sequence[PolicyRows],
        actions: np.ndarray,
        pscore: np.ndarray | None = None,
    ) -> Iterator[tuple[Kind, np.ndarray]]:
        """Without the logging policy, an item that was not logged has its usual propensity."""
        logging = None
        if self._usual is not None:
            found = self._usual[actions] if pscore is None else pscore[:, None]
            logging = liking(found, log.n_actions)
            yield Kind.RANK, logging
        yield Kind.ITEM, self._records[log.folds(N_FOLDS, self._seed)[:, None], actions]
        if self._predictions is not None:
            yield Kind.RANK, self._on_link(at_actions(self._predictions.during(log), actions))
        yield from self._opinions(policies, actions, logging)

    def _direct_eta(self, known: _Known, columns: Iterator[tuple[Kind, np.ndarray]]) -> np.ndarray:
        slopes = self._fit.by_fold.T[3 + (self._supplied is not None) :]
        pairs = zip(columns, slopes, strict=True)
        return sum((c * slope.take(known.folds)[:, None] for (_, c), slope in pairs), np.zeros(1))

    def _plain_eta(self, known: _Known, embedding: Columns, action: np.ndarray) -> np.ndarray:
        columns = self._plain_columns(known, embedding, action)
        slopes = self._fit.by_fold[:, : len(columns)].take(known.folds, axis=0)
        offset = self._features.intercept + columns[1] + columns[2]
        return offset + np.einsum("ki,ik->i", columns, slopes)

    def __call__(self, weightings: Mapping[str, Weighting]) -> Predictions:
        first, policies = next(iter(weightings.values())), list(policies_of(weightings).values())
        log = first.batch.log
        known = self._known(log)
        plain = self._plain_eta(known, first.embedding, log.action)

        def at_logged(pscore: np.ndarray | None) -> np.ndarray:
            columns = self._direct_columns(log, policies, log.action[:, None], pscore)
            return self.link.reward(plain + self._direct_eta(known, columns)[:, 0])

        fitted = at_logged(log.pscore)
        as_usual = fitted if self._usual is None else at_logged(None)
        return Predictions(
            fitted,
            lambda name: self._baseline(known, policies, fitted.mean(), weightings[name]),
            lambda name: self._correction(fitted, as_usual, weightings[name]),
        )

    def _baseline(
        self, known: _Known, policies: Sequence[PolicyRows], centre: float, weighting: Weighting
    ) -> Baseline:
        """With the logging policy, the draws also give each stratum's mass and value."""
        batch, log, actions = weighting.batch, weighting.batch.log, weighting.draws.actions
        own = self._direct_eta(known, self._direct_columns(log, policies, actions))
        pairs = zip(weighting.target_draws(), itertools.cycle(range(actions.shape[1])))
        draws = [
            (self.link.reward(self._plain_eta(known, embedding, actions[:, j]) + own[:, j]), share)
            for (embedding, share), j in pairs
        ]
        found = average_draws(draws, centre)
        if batch.known_logging is None:
            return found
        strata, rows = np.zeros((2, N_STRATA, len(log))), np.arange(len(log))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = batch.target.probabilities(actions) / batch.logging.probabilities(actions)
        for ratio, (value, _) in zip(ratios.T, draws, strict=False):
            where, share = (
                (stratum_of(ratio, self._n_rounds), rows),
                np.isfinite(ratio) / actions.shape[1],
            )
            strata[0][where] += share * (1.0 if batch.exposure is None else batch.exposure)
            strata[1][where] += share * value
        return replace(found, further=strata.reshape(-1, len(log)))

    def _correction(
        self, fitted: np.ndarray, as_usual: np.ndarray, weighting: Weighting
    ) -> Baseline:
        """`as_usual` is `fitted` with each item at its usual propensity, as in the draws."""
        batch, log = weighting.batch, weighting.batch.log
        weight = np.zeros(len(log))
        if batch.known_logging is not None or log.pscore is not None:
            weight = ActionWeighting(batch, weighting.draws).weights([()])[0]
        columns = [log.reward - fitted, 1.0 if batch.exposure is None else batch.exposure]
        columns += [1.0, fitted] if batch.known_logging is None else []
        strata = np.zeros((len(columns), N_STRATA, len(log)))
        where = stratum_of(weight, self._n_rounds), np.arange(len(log))
        for by_stratum, column in zip(strata, columns, strict=True):
            by_stratum[where] = weight * column
        return Baseline(weight * (fitted - as_usual), further=strata.reshape(-1, len(log)))

    def _evidence(
        self, log: Log, policies: Sequence[PolicyRows], names: Sequence[str], logged: np.ndarray
    ) -> dict[str, Evidence]:
        """How far each policy's items stand above random ones, beyond their features."""
        rows = log.sample(PROFILED_ROUNDS)
        few, there = log.take(rows), [policy.take(rows) for policy in policies]
        uniforms = few.uniforms(self._seed, "profile")[:, None]
        picks = [(uniforms * log.n_actions).astype(np.int32)]
        picks += [policy.sample(uniforms) for policy in there[: len(names)]]
        columns = self._direct_columns(few, there, np.hstack(picks))
        means = np.column_stack([column.mean(axis=0) for _, column in columns])
        gaps = np.vstack([means[1:], logged.mean(axis=0)]) - means[0]
        own = slice(-means.shape[1], None)
        effects = gaps @ self._fit.coefficients[own]
        # The log fixes the level of the logged items, so a candidate's error is measured from it.
        apart = gaps - gaps[-1]
        errors = np.sqrt(np.einsum("pi,ij,pj->p", apart, self._fit.covariance[own, own], apart))
        pscore = policies[-1].logged if len(policies) > len(names) else log.pscore
        reach = 1.0 if pscore is None else float(np.mean(1 / pscore)) / log.n_actions
        largest = float(np.abs(effects).max())
        return {
            name: Evidence(self.link, self._fit.log_odds, largest, float(error), reach)
            for name, error in zip(names, errors, strict=False)
        }

    def useful_dims(self, sample: Weighting) -> Dims:
        """The features that matter most to the reward, for as long as the weights stay steady."""
        importance, bayes = self._features.importance, sample.bayes
        order = [int(dim) for dim in np.argsort(-importance, kind="stable")]
        log, least = sample.batch.log, max(MIN_FEATURE_ROUNDS, MIN_FEATURE_SHARE * self._n_rounds)

        def size(*dims: int) -> float:
            assert bayes is not None
            found = effective_size(bayes.weights([tuple(sorted(dims))])[0], log.group)
            return found * self._n_rounds / len(log)

        kept: list[int] = []
        for dim in order[:MAX_TRIED_DIMS]:
            if importance[dim] >= MIN_IMPORTANCE * importance.sum() and size(*kept, dim) >= least:
                kept.append(dim)
        return tuple(sorted(kept or [max(order[:MAX_TRIED_DIMS], key=size)]))
