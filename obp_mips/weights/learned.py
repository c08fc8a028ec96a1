"""Weights on embeddings that are learned from the rewards, after Cief et al. (2024)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..alerts import Alert
from ..numerics.categories import Columns, Dims, as_table, bin_edges, encode
from ..numerics.sampling import sample
from ..numerics.sklearn_models import features
from ..numerics.whitening import Whitener
from ..policies import PolicyRows
from ..policies.pair import Draws, Pair
from ..validation import check_actions, check_integer, check_memory
from .core.model import WeightModel
from .core.weighting import Weighting

N_FOLDS = 5
MAX_CONTEXT_COMPONENTS = 16
MAX_FEATURE_COMPONENTS = 32
MAX_TRAINING_ROUNDS = 100_000


@dataclass(frozen=True, eq=False)
class LearnedWeights(WeightModel):
    """Learn a vector v(a) with r ~ x . v(a), then weight by the score x . v(a).

    Each v(a) is shrunk towards a linear function of the item's features, and of the contexts in
    which either policy shows the item. The second kind matters most: MIPS is biased only by
    reward differences that the policies respond to. A round's vectors come from a fit on other
    rounds. The weights bring the log's mean score as near to the target's as their variance
    makes worthwhile.

    `action_embed` is not used. The fit runs in torch.

    Parameters
    ----------
    action_features
        Optional. An array or DataFrame with one row per action.
    n_dims
        The most dimensions to keep, which is at most one more than the context has.
    """

    action_features: Any = None
    n_dims: int = 8

    def __post_init__(self) -> None:
        check_integer(self.n_dims, "n_dims", 1)

    def bind(self, pair: Pair, draws: Draws) -> Weighting:
        return LearnedWeighting(pair, draws, self)


class LearnedWeighting(Weighting):
    knows_posterior = False

    def __init__(self, pair: Pair, draws: Draws, model: LearnedWeights) -> None:
        super().__init__(pair, draws)
        log = pair.log
        self._folds = log.folds(N_FOLDS, draws.seed)
        if len(log) < N_FOLDS or not np.ptp(self._folds):
            raise ValueError(
                f"`reward` must have at least {N_FOLDS} rows to learn from, and several clusters "
                f"if it has any, but it has {len(log)} rows"
            )
        # Find any fault in the policies now, and not after a long fit.
        _ = pair.target.logged
        pair.check_logged_actions()
        self._cut_warnings: list[str] = []
        x = self._leading_components(log.covariates(), MAX_CONTEXT_COMPONENTS, "context")
        check_memory(
            8 * log.n_actions * x.shape[1] * (2 * N_FOLDS + 8),
            f"LearnedWeights for {log.n_actions:,} actions",
            "Use CatalogWeights",
        )
        item_features = []
        if model.action_features is not None:
            wide = _item_features(model.action_features, log.n_actions)
            leading = self._leading_components(wide, MAX_FEATURE_COMPONENTS, "action_features")
            item_features.append(leading)

        # A score is a base that all actions share, plus a term for each principal axis of v(a).
        vectors = self._cross_fitted_vectors(x, item_features)
        average = vectors.mean(axis=1)
        self._base = np.einsum("ip,ip->i", x, average[self._folds])
        vectors -= average[:, None]
        mean = vectors.mean(axis=0)
        axes = np.linalg.eigh(mean.T @ mean)[1][:, ::-1][:, : model.n_dims]
        self._vectors = vectors @ axes
        self._edges = [bin_edges(column) for column in (mean @ axes).T]

        tastes = x @ axes
        self._scores = tastes * self._vectors[self._folds, log.action]
        drawn = (self._vectors[self._folds, action] for action in self.draws.actions.T)
        self._target_scores = (tastes * sum(drawn)).mean(axis=0) / self.draws.count
        self._embedding = self._embedding_of(log.action)

    def _cross_fitted_vectors(self, x: np.ndarray, item_features: list[np.ndarray]) -> np.ndarray:
        """Return v(a) as `(folds, actions, components)`. Each fold's is fitted on the others."""
        from .core.action_vectors import fit_vectors  # torch takes seconds to import.

        log = self.pair.log
        policies = self.pair.target, self.pair.logging
        vectors = np.empty((N_FOLDS, log.n_actions, x.shape[1]))
        for fold in range(N_FOLDS):
            rounds = np.flatnonzero(self._folds != fold)
            rounds = rounds[sample(rounds, MAX_TRAINING_ROUNDS)]
            context, action, reward = x[rounds], log.action[rounds], log.reward[rounds]
            mean_contexts = [_mean_context(policy.take(rounds), context) for policy in policies]
            start = _along_mean_contexts(mean_contexts, context, action, reward)
            residual = reward - np.einsum("ip,ip->i", context, start[action])
            groups = mean_contexts + item_features
            vectors[fold] = start + fit_vectors(context, action, residual, groups)
        return vectors

    def _leading_components(self, x: np.ndarray, most: int, name: str) -> np.ndarray:
        """Whiten `x` and keep its `most` largest components. Note a warning if it has more."""
        whitener = Whitener.fit(x)
        if len(whitener) > most:
            self._cut_warnings.append(
                f"LearnedWeights uses only the {most} largest of the {len(whitener)} principal "
                f"components of `{name}`. Any effect on the reward that lies in the others biases "
                "the estimate. Pass only the columns that matter most."
            )
        return whitener.keeping(slice(most))(x)

    @property
    def embedding(self) -> Columns:
        return self._embedding

    @property
    def cost(self) -> float:
        return 1e4 * len(self.pair.log)

    def _embedding_of(self, action: np.ndarray) -> Columns:
        numbers = dict(enumerate(self._vectors[self._folds, action].T))
        codes = [np.searchsorted(self._edges[dim], column) for dim, column in numbers.items()]
        sizes = tuple(len(edges) + 1 for edges in self._edges)
        return Columns(np.column_stack(codes).astype(np.int32), sizes, numbers)

    def target_draws(self, exact: bool = False) -> Iterator[tuple[Columns, np.ndarray]]:
        for action in self.draws.actions.T:
            yield self._embedding_of(action), self.draws.share

    def unsupported_mass(self, dims: Dims) -> float:
        return 0.0  # The weights depend on the score alone, and not on its support.

    def alerts(self) -> Iterator[Alert]:
        for text in self._cut_warnings:
            yield Alert("context_cut", text)
        yield Alert(
            "learned_embedding",
            "The embeddings were learned from the same rewards, with a linear model. Whatever it "
            "misses of an action's effect biases the estimate, usually towards the logging "
            "policy's value, and the interval does not allow for that. Compare with IPS, and "
            "prefer item features if you have good ones.",
        )

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        return np.array([self._balanced(list(dims)) for dims in subsets])

    def _balanced(self, dims: list[int]) -> np.ndarray:
        """Of all weights with a given mean score, `max(0, score - floor)` vary least."""
        score = self._base + self._scores[:, dims].sum(axis=1)
        noise = np.var(self.pair.log.reward - score)
        gap = self._base.mean() + self._target_scores[dims].sum() - score.mean()
        score = (score - score.mean()) * np.sign(gap)
        if score.std() <= 1e-6 * self.pair.log.reward.std() or noise == 0:
            return np.ones(len(score))
        weights = np.maximum(score - _best_floor(score, abs(gap), noise), 0)
        return weights / weights.mean()


def _best_floor(score: np.ndarray, target_mean: float, noise: float) -> float:
    """Return the floor at which the weights `max(0, score - floor)` have the least squared error.

    The bias is the weighted mean score less `target_mean`. `noise` is the variance of the reward
    around the score.
    """
    ranked = np.sort(score)[::-1]
    floors = np.concatenate([ranked[1:], ranked[-1] - score.std() * np.geomspace(0.1, 1e3, 50)])
    # These are the count, the sum and the sum of squares of the scores above each floor.
    count = np.minimum(np.arange(1, len(floors) + 1), len(score))
    sums = np.cumsum(ranked)[count - 1]
    squares = np.cumsum(ranked**2)[count - 1]
    usable = sums - count * floors > 1e-6 * score.std()
    floors, count, sums, squares = floors[usable], count[usable], sums[usable], squares[usable]

    total_weight = sums - count * floors
    bias = (squares - floors * sums) / total_weight - target_mean
    variance = noise * (squares - 2 * floors * sums + count * floors**2) / total_weight**2
    return floors[np.argmin(bias**2 + variance)]


def _mean_context(policy: PolicyRows, x: np.ndarray) -> np.ndarray:
    """Return, per action, the log of how much the policy shows it and its mean context there."""
    sums = policy.spread(x)
    mass = sums[:, :1] + 1
    return np.hstack([np.log(mass), sums[:, 1:] / mass])


def _along_mean_contexts(
    mean_contexts: Sequence[np.ndarray], x: np.ndarray, action: np.ndarray, reward: np.ndarray
) -> np.ndarray:
    """Fit vectors that are multiples of the mean contexts, by least squares.

    A policy that knows anything shows an item to the contexts that like it, so v(a) points along
    its mean context. These few multiples are learned far sooner than a whole matrix.
    """
    is_slope = np.arange(x.shape[1]) > 0
    centred = [means - means.mean(axis=0) for means in mean_contexts]
    bases = [means * mask for means in centred for mask in (is_slope, ~is_slope)]
    bases = [basis for basis in bases if basis.std() > 1e-6]
    scores = [np.einsum("ip,ip->i", x, basis[action]) for basis in bases]
    multiples = np.linalg.lstsq(np.column_stack([*scores, x]), reward, rcond=1e-6)[0]
    terms = (multiple * basis for multiple, basis in zip(multiples, bases, strict=False))
    return sum(terms, 0 * mean_contexts[0])


def _item_features(action_features: Any, n_actions: int) -> np.ndarray:
    table = as_table(action_features, "action_features")
    check_actions(len(table), "action_features", n_actions)
    columns = encode(table, "action_features")
    return features(None, columns, columns.dims)
