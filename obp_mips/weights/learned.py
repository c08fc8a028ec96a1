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
        from .core.action_vectors import fit_vectors  # torch takes seconds to import.

        super().__init__(pair, draws)
        log = pair.log
        self._folds = log.folds(N_FOLDS, draws.seed)
        if len(log) < N_FOLDS or not np.ptp(self._folds):
            raise ValueError(
                f"`reward` must have at least {N_FOLDS} rows to learn from, and several clusters "
                f"if it has any, but it has {len(log)} rows"
            )
        _ = pair.target.logged
        pair.check_logged_actions()
        x = log.covariates()
        self._cuts: list[str] = []
        x = self._leading(x, MAX_CONTEXT_COMPONENTS, "context")
        check_memory(
            8 * log.n_actions * x.shape[1] * (2 * N_FOLDS + 8),
            f"LearnedWeights for {log.n_actions:,} actions",
            "Use CatalogWeights",
        )
        given = model.action_features
        known = []
        if given is not None:
            wide = _item_features(given, log.n_actions)
            known.append(self._leading(wide, MAX_FEATURE_COMPONENTS, "action_features"))

        vectors = np.empty((N_FOLDS, log.n_actions, x.shape[1]))
        for fold in range(N_FOLDS):
            rounds = np.flatnonzero(self._folds != fold)
            rounds = rounds[sample(rounds, MAX_TRAINING_ROUNDS)]
            seen, action, reward = x[rounds], log.action[rounds], log.reward[rounds]
            mean_contexts = [
                _mean_context(p.take(rounds), seen) for p in (pair.target, pair.logging)
            ]
            start = _along_mean_contexts(mean_contexts, seen, action, reward)
            rest = reward - np.einsum("ip,ip->i", seen, start[action])
            vectors[fold] = start + fit_vectors(seen, action, rest, mean_contexts + known)
        average = vectors.mean(axis=1)
        self._base = np.einsum("ip,ip->i", x, average[self._folds])
        vectors -= average[:, None]
        mean = vectors.mean(axis=0)
        axes = np.linalg.eigh(mean.T @ mean)[1][:, ::-1][:, : model.n_dims]
        self._vectors, self._tastes = vectors @ axes, x @ axes
        self._edges = [bin_edges(column) for column in (mean @ axes).T]

        self._scores = self._tastes * self._vectors[self._folds, log.action]
        drawn = (self._vectors[self._folds, action] for action in self.draws.actions.T)
        self._target_scores = (self._tastes * sum(drawn)).mean(axis=0) / self.draws.count
        self._embedding = self._embedding_of(log.action)

    def _leading(self, x: np.ndarray, most: int, name: str) -> np.ndarray:
        whitener = Whitener.fit(x)
        if len(whitener) > most:
            self._cuts.append(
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
        yield from (Alert("context_cut", text) for text in self._cuts)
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
        wanted = self._base.mean() + self._target_scores[dims].sum() - score.mean()
        score, wanted = (score - score.mean()) * np.sign(wanted), abs(wanted)
        if score.std() <= 1e-6 * self.pair.log.reward.std() or noise == 0:
            return np.ones(len(score))

        ranked = np.sort(score)[::-1]
        floors = np.concatenate([ranked[1:], ranked[-1] - score.std() * np.geomspace(0.1, 1e3, 50)])
        above = np.minimum(np.arange(1, len(floors) + 1), len(score))
        first, second = (np.cumsum(ranked**power)[above - 1] for power in (1, 2))
        total = first - above * floors
        usable = total > 1e-6 * score.std()
        floors, above, first, second, total = (
            a[usable] for a in (floors, above, first, second, total)
        )
        bias = (second - floors * first) / total - wanted
        variance = noise * (second - 2 * floors * first + above * floors**2) / total**2
        weights = np.maximum(score - floors[np.argmin(bias**2 + variance)], 0)
        return weights / weights.mean()


def _mean_context(policy: PolicyRows, x: np.ndarray) -> np.ndarray:
    """Per action: how much the policy shows it, and the mean context in which it does."""
    sums = policy.spread(x)
    mass = sums[:, :1] + 1
    return np.hstack([np.log(mass), sums[:, 1:] / mass])


def _along_mean_contexts(
    mean_contexts: Sequence[np.ndarray], x: np.ndarray, action: np.ndarray, reward: np.ndarray
) -> np.ndarray:
    """Vectors that are multiples of the mean contexts, by least squares.

    A policy that knows anything shows an item to the contexts that like it, so v(a) points along
    its mean context. These few multiples are learned far sooner than a whole matrix.
    """
    is_slope = np.arange(x.shape[1]) > 0
    parts = [(a - a.mean(axis=0)) * mask for a in mean_contexts for mask in (is_slope, ~is_slope)]
    parts = [part for part in parts if part.std() > 1e-6]
    scores = [np.einsum("ip,ip->i", x, part[action]) for part in parts]
    multiples = np.linalg.lstsq(np.column_stack([*scores, x]), reward, rcond=1e-6)[0]
    return sum((m * part for m, part in zip(multiples, parts, strict=False)), 0 * mean_contexts[0])


def _item_features(action_features: Any, n_actions: int) -> np.ndarray:
    table = as_table(action_features, "action_features")
    check_actions(len(table), "action_features", n_actions)
    columns = encode(table, "action_features")
    return features(None, columns, columns.dims)
