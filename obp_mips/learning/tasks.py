"""Each objective, applied to some examples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.categories import Columns, group
from ..numerics.threads import slices
from ..numerics.torch_state import single_threaded_torch
from ..numerics.whitening import Whitener
from ..weights.catalog import Catalog, CatalogWeights
from ..weights.core.item_features import k_means
from ..weights.known import KnownWeights
from . import objectives
from .examples import Examples, ItemInputs
from .greedy import Greedy
from .towers import Scales, TwoTowers, tensor

# A softmax is over all items if they are few, and otherwise over a sample for each block of rounds.
MAX_EXACT_ITEMS = 512
BLOCK_ROUNDS, BLOCK_ITEMS = 16, 256
MAX_SOFTMAX_ROUNDS = 2048  # The most rounds with a reward above the mean, and the most without.
MAX_GAINING_ROUNDS = 8192
MIN_GAIN_SHARE = 0.25  # Weighting the rewards must leave this share of their effective number.
N_CLUSTERS = 30
MAX_DEVIATION = 4.0  # Where the context's components are cut.
ELIGIBLE_DRAWS = 64  # This many are drawn for each round, if it could not show every item.

#: An objective's sum over some rounds.
Total = Callable[[TwoTowers], Tensor]
#: From covariates to the users' vectors, and the items' vectors.
Served = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


class Task(ABC):
    """An objective on some examples, to which towers are fitted. `x` is the whitened context."""

    def __init__(self, examples: Examples) -> None:
        self.examples = examples
        self._whitener = Whitener.fit(examples.covariates)
        self.x = _white(self._whitener, examples.covariates)
        # Roughly the second derivative of each round's term in its item's score.
        self._curvature = np.zeros(len(self.x))
        self._totals: dict[bytes, Total] = {}

    @abstractmethod
    def _total(self, rows: np.ndarray) -> Total:
        """Return the objective's sum over the rounds that `rows` stand for."""

    def total(self, rows: np.ndarray) -> Total:
        if (key := rows.tobytes()) not in self._totals:
            self._totals[key] = self._total(rows)
        return self._totals[key]

    def new_towers(self, scales: Scales) -> TwoTowers:
        return TwoTowers(self.examples.items, self.x.shape[1] - 1, scales)

    def fit(self, scales: Scales, rows: np.ndarray) -> TwoTowers:
        towers = self.new_towers(scales)
        towers.maximize(self.total(rows), tensor(self._curvature_by_item(rows)))
        return towers

    def _curvature_by_item(self, rows: np.ndarray) -> np.ndarray:
        log = self.examples.log
        return np.bincount(log.action[rows], self._curvature[rows], log.n_actions)

    def score(self, towers: TwoTowers, rows: np.ndarray) -> float:
        with torch.no_grad():
            return float(self.total(rows)(towers))

    def served(self, towers: TwoTowers) -> Served:
        return partial(_users, self._whitener, towers), towers.items().detach().numpy()

    def draw_eligible(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each round's logged item and some eligible ones, and how many each stands for."""
        assert self.examples.eligible is not None
        log, eligible = self.examples.log.take(rows), self.examples.eligible.take(rows)
        start = log.uniforms(self.examples.seed, "offered")[:, None]
        others = eligible.sample((np.arange(ELIGIBLE_DRAWS) + start) / ELIGIBLE_DRAWS)
        sizes = (others != log.action[:, None]) / (ELIGIBLE_DRAWS * eligible.probabilities(others))
        return np.column_stack([log.action, others]), np.column_stack([np.ones(len(log)), sizes])

    def _thinned(
        self, rows: np.ndarray, is_good: np.ndarray, most: int = MAX_SOFTMAX_ROUNDS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Keep the `most` good rounds and as many others. Return their rows and scaled counts."""
        kept, counts = [], []
        for stratum in (rows[is_good[rows]], rows[~is_good[rows]]):
            sampled = stratum[self.examples.log.take(stratum).sample(most)]
            kept.append(sampled)
            counts.append(self.examples.counts[sampled] * len(stratum) / max(1, len(sampled)))
        return np.concatenate(kept), np.concatenate(counts)


class _Softmax(NamedTuple):
    """The `logits` of some rounds. `items` names their columns, and `logged` is the logged one."""

    logits: Callable[[TwoTowers], Tensor]
    items: np.ndarray
    logged: Tensor


def _softmax(task: Task, rows: np.ndarray) -> _Softmax:
    log = task.examples.log
    if len(rows) and task.examples.eligible is not None:
        return _softmax_of_eligible(task, rows)
    if len(rows) and log.n_actions > MAX_EXACT_ITEMS:
        return _sampled_softmax(task, rows)
    x = task.x[rows]

    def logits(towers: TwoTowers) -> Tensor:
        return towers.users(x) @ towers.items().T

    return _Softmax(logits, np.arange(log.n_actions)[None], tensor(log.action[rows]))


def _softmax_of_eligible(task: Task, rows: np.ndarray) -> _Softmax:
    """Return the softmax over each round's logged item and draws from its eligible items."""
    x = task.x[rows]
    drawn, sizes = task.draw_eligible(rows)
    columns, log_sizes = tensor(drawn), tensor(sizes).log()

    def logits(towers: TwoTowers) -> Tensor:
        users, items = towers.users(x), towers.items()
        return (items[columns] @ users[:, :, None])[:, :, 0] + log_sizes

    return _Softmax(logits, drawn, logged=tensor(np.zeros_like(rows)))


def _sampled_softmax(task: Task, rows: np.ndarray) -> _Softmax:
    """Return the softmax over each round's logged item and a sample that its block shares.

    Half of a sample is of the items that these rounds show. Those are the ones that a fit lifts, so
    one that was left out would rise unopposed.
    """
    n_items = task.examples.log.n_actions
    action = task.examples.log.action[rows]
    chance = (np.bincount(action, minlength=n_items) / len(rows) + 1 / n_items) / 2
    block = np.arange(len(rows)) // BLOCK_ROUNDS
    jitter = np.random.default_rng(task.examples.seed).random((block[-1] + 1, BLOCK_ITEMS))
    drawn = np.searchsorted(chance.cumsum()[:-1], (np.arange(BLOCK_ITEMS) + jitter) / BLOCK_ITEMS)
    stands_for = -np.log(BLOCK_ITEMS * chance[drawn])[block]
    log_sizes = tensor(np.where(drawn[block] == action[:, None], -np.inf, stands_for))
    x = task.x[rows]
    logged_ids, drawn_ids = tensor(action), tensor(drawn).ravel()

    def logits(towers: TwoTowers) -> Tensor:
        users, items = towers.users(x), towers.items()
        logged = (users * items.index_select(0, logged_ids)).sum(dim=1, keepdim=True)
        others = items.index_select(0, drawn_ids).view(*drawn.shape, -1)
        padded = torch.nn.functional.pad(users, (0, 0, 0, -len(users) % BLOCK_ROUNDS))
        sampled = padded.view(len(others), BLOCK_ROUNDS, -1) @ others.transpose(1, 2)
        return torch.cat([logged, sampled.flatten(0, 1)[: len(users)] + log_sizes], dim=1)

    columns = np.column_stack([action, drawn[block]])
    return _Softmax(logits, columns, logged=tensor(np.zeros_like(rows)))


class LikelihoodTask(Task):
    """The gain is the reward over the propensity, which is floored to keep the gains steady.

    Unless the least reward is 0, only a reward's excess over the mean counts.
    """

    def __init__(self, examples: Examples) -> None:
        super().__init__(examples)
        reward, counts, propensity = examples.log.reward, examples.counts, examples.propensity
        baseline = 0.0 if reward.min() == 0 else np.average(reward, weights=counts)
        excess = np.maximum(reward - baseline, 0)
        least = MIN_GAIN_SHARE * (counts @ excess) ** 2 / (counts @ excess**2)
        for floor in np.geomspace(propensity.min(), propensity.max(), 30):
            gain = excess / np.maximum(propensity, floor)
            if (counts @ gain) ** 2 / (counts @ gain**2) >= least:
                break
        self._gain = gain * (counts @ gain) / (counts @ gain**2)  # It sums to the effective size.
        self._curvature = counts * self._gain

    def _total(self, rows: np.ndarray) -> Total:
        rows, counts = self._thinned(rows[self._gain[rows] > 0], self._gain > 0, MAX_GAINING_ROUNDS)
        logits, _, logged = _softmax(self, rows)
        gain = tensor(counts * self._gain[rows])
        return lambda towers: objectives.likelihood(logits(towers), logged, gain).sum()


class MipsTask(Task):
    """The MIPS estimate. Ids get no effect, as items with one embedding have one gradient."""

    def __init__(self, examples: Examples) -> None:
        super().__init__(examples)
        self._reward = _standardized(examples.log.reward, examples.counts)
        self._weights = examples.uniform_weights(examples.embedding)

    def new_towers(self, scales: Scales) -> TwoTowers:
        return super().new_towers(scales.times(features=1, ids=0))

    def _relative_likelihood(self, rows: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Return p(e|a) of each row's logged embedding at `items`, over its mean for all items."""
        log, model = self.examples.log, self.examples.embedding
        if isinstance(model, KnownWeights):
            codes = np.asarray(log.action_embed, int)[rows]
            p_e_a = np.asarray(model.p_e_a)
            likelihood = np.prod([p_e_a[:, code, k].T for k, code in enumerate(codes.T)], axis=0)
            relative = likelihood / likelihood.mean(axis=1, keepdims=True)
            return np.take_along_axis(relative, items, axis=1)
        cell = model.action_features.cell
        logged = cell[log.action[rows], None]
        return (cell[items] == logged) * (len(cell) / np.bincount(cell))[logged]

    def _total(self, rows: np.ndarray) -> Total:
        rows, counts = self._thinned(rows, self._reward > 0)
        logits, items, _ = _softmax(self, rows)
        reward = tensor(counts * self._reward[rows])
        ratios = tensor(self._relative_likelihood(rows, items) * self._weights[rows, None])
        return lambda towers: objectives.mips(logits(towers), ratios, reward).sum()


class PotecTask(Task):
    """Items are clustered by their vectors in a reward model, which also picks within a cluster."""

    def __init__(self, examples: Examples) -> None:
        super().__init__(examples)
        self._greedy = Greedy.fit(examples)
        self._users = self._greedy.model.users(examples.covariates)
        self._cluster = np.unique(k_means(self._greedy.items, N_CLUSTERS), return_inverse=True)[1]
        self._n_clusters = self._cluster.max() + 1
        self._logged_cluster = self._cluster[examples.log.action]
        clusters = Columns(self._cluster[:, None].astype(np.int32), (self._n_clusters,))
        weights = examples.uniform_weights(CatalogWeights(Catalog(clusters)))
        shares = np.bincount(self._cluster) / len(self._cluster)
        self._inverse_propensity = weights / shares[self._logged_cluster]

    def new_towers(self, scales: Scales) -> TwoTowers:
        """The towers' items are the clusters, which have ids and no features."""
        empty = np.empty((self._n_clusters, 0), int)
        clusters = ItemInputs(codes=empty, vectors=empty, n_features=0)
        n_context = self._users.shape[1] - 1
        return TwoTowers(clusters, n_context, Scales(features=0, ids=scales.features))

    def _curvature_by_item(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros(self._n_clusters)

    def _total(self, rows: np.ndarray) -> Total:
        log, greedy = self.examples.log, self._greedy
        link = greedy.model.link
        rows, counts = self._thinned(rows, _standardized(log.reward, self.examples.counts) > 0)
        users, level = self._users[rows], greedy.level[rows]
        logged_score = np.einsum("ik,ik->i", users, greedy.items[log.action[rows]])
        residual = tensor(log.reward[rows] - link.reward(level + logged_score))
        best_score = self._best_scores(rows)
        is_eligible = np.isfinite(best_score)
        best = tensor(link.reward(level[:, None] + np.where(is_eligible, best_score, 0)))
        mask = tensor(np.where(is_eligible, 0, -np.inf))
        x = tensor(users)
        logged = tensor(self._logged_cluster[rows])
        inverse = tensor(self._inverse_propensity[rows])
        weights = tensor(counts / log.reward.std())

        def total(towers: TwoTowers) -> Tensor:
            logits = x @ towers.items().T + mask
            return weights @ objectives.potec(logits, logged, inverse, residual, best)

        return total

    def _best_scores(self, rows: np.ndarray) -> np.ndarray:
        """Return each round's highest score in each cluster, or -inf if no item is eligible."""
        users, items = self._users[rows], self._greedy.items
        if self.examples.eligible is not None:
            drawn, _ = self.draw_eligible(rows)
            scores = np.einsum("ik,ijk->ij", users, items[drawn])
            best = np.full((len(rows), self._n_clusters), -np.inf)
            np.maximum.at(best, (np.arange(len(rows))[:, None], self._cluster[drawn]), scores)
            return best
        members, starts = group(self._cluster, self._n_clusters)
        ordered = items[members].T
        blocks = slices(len(rows), 2**23 // len(items))
        return np.vstack([np.maximum.reduceat(users[r] @ ordered, starts[:-1], 1) for r in blocks])

    def served(self, towers: TwoTowers) -> Served:
        """A cluster's score is scaled until it decides, so one dot product does both steps."""
        items = self._greedy.items
        clusters = towers.items().detach().numpy()[self._cluster]
        scale = 100 * items.std() / (clusters.std() or 1)
        return self._greedy.model.users, items + clusters * scale


def _white(whitener: Whitener, covariates: np.ndarray) -> Tensor:
    return tensor(whitener(covariates).clip(-MAX_DEVIATION, MAX_DEVIATION))


def _users(whitener: Whitener, towers: TwoTowers, covariates: np.ndarray) -> np.ndarray:
    with single_threaded_torch(), torch.no_grad():
        return towers.users(_white(whitener, covariates)).numpy()


def _standardized(reward: np.ndarray, counts: np.ndarray) -> np.ndarray:
    centred = reward - np.average(reward, weights=counts)
    return centred / np.sqrt(np.average(centred**2, weights=counts))
