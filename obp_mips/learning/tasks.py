"""Each objective, applied to some examples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..numerics.categories import Columns, group
from ..numerics.threads import slices
from ..numerics.torch_state import own_torch
from ..numerics.whitening import Whitener
from ..weights.catalog import Catalog, CatalogWeights
from ..weights.core.item_features import k_means
from ..weights.known import KnownWeights
from . import objectives
from .examples import Examples, ItemInputs
from .greedy import Greedy
from .towers import Scales, TwoTowers, tensor

# A softmax is over all items if they are few, and otherwise over a sample for each block of rounds.
MAX_EXACT_ITEMS, BLOCK_ROUNDS, BLOCK_ITEMS = 512, 16, 256
MAX_SOFTMAX_ROUNDS = 2048  # With a reward above the mean, and as many without.
MAX_GAINING_ROUNDS = 8192
MIN_GAIN_SHARE = 0.25  # Of the rewards' effective number, that weighting them must leave.
N_CLUSTERS = 30
MAX_DEVIATION = 4.0  # Of a context component.
OFFERED_ITEMS = 64  # Drawn for each round, if it could not show every item.

#: An objective's sum over some rounds.
Total = Callable[[TwoTowers], Tensor]
#: From covariates to the users' vectors, and the items' vectors.
Served = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


class Task(ABC):
    """`x` is each example's whitened context."""

    def __init__(self, examples: Examples) -> None:
        self.examples, self._whitener = examples, Whitener.fit(examples.covariates)
        self.x = _white(self._whitener, examples.covariates)
        self._curvature = np.zeros(
            len(self.x)
        )  # Roughly, of each round's term in its item's score.
        self._totals: dict[bytes, Total] = {}

    @abstractmethod
    def _total(self, rows: np.ndarray) -> Total:
        """Over the rounds that `rows` stand for."""

    def total(self, rows: np.ndarray) -> Total:
        if (key := rows.tobytes()) not in self._totals:
            self._totals[key] = self._total(rows)
        return self._totals[key]

    def new(self, scales: Scales) -> TwoTowers:
        return TwoTowers(self.examples.items, self.x.shape[1] - 1, scales)

    def fit(self, scales: Scales, rows: np.ndarray) -> TwoTowers:
        towers = self.new(scales)
        towers.maximize(self.total(rows), tensor(self._by_item(rows)))
        return towers

    def _by_item(self, rows: np.ndarray) -> np.ndarray:
        log = self.examples.log
        return np.bincount(log.action[rows], self._curvature[rows], log.n_actions)

    def score(self, towers: TwoTowers, rows: np.ndarray) -> float:
        with torch.no_grad():
            return float(self.total(rows)(towers))

    def served(self, towers: TwoTowers) -> Served:
        return partial(_users, self._whitener, towers), towers.items().detach().numpy()

    def offered(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each round's logged item and some others on offer, and how many each stands for."""
        assert self.examples.eligible is not None
        log, eligible = self.examples.log.take(rows), self.examples.eligible.take(rows)
        start = log.uniforms(self.examples.seed, "offered")[:, None]
        others = eligible.sample((np.arange(OFFERED_ITEMS) + start) / OFFERED_ITEMS)
        sizes = (others != log.action[:, None]) / (OFFERED_ITEMS * eligible.probabilities(others))
        return np.column_stack([log.action, others]), np.column_stack([np.ones(len(log)), sizes])

    def _thinned(
        self, rows: np.ndarray, is_good: np.ndarray, most: int = MAX_SOFTMAX_ROUNDS
    ) -> tuple[np.ndarray, np.ndarray]:
        """At most so many rounds of each kind, and the counts that they then stand for."""
        kinds = [rows[is_good[rows]], rows[~is_good[rows]]]
        kept = [kind[self.examples.log.take(kind).sample(most)] for kind in kinds]
        pairs = zip(kinds, kept, strict=True)
        counts = [self.examples.counts[few] * len(kind) / max(1, len(few)) for kind, few in pairs]
        return np.concatenate(kept), np.concatenate(counts)


class _Softmax:
    """The logits of some rounds. `items` names their columns, and `logged` is the logged item's.

    Half of a sample is of the items that these rounds show. Those are the ones that a fit lifts, so
    one that was left out would rise unopposed.
    """

    def __init__(self, task: Task, rows: np.ndarray) -> None:
        n_items, action = task.examples.log.n_actions, task.examples.log.action[rows]
        self._x, self._action, self._others = task.x[rows], tensor(action), None
        self.items, self.logged = np.arange(n_items)[None], self._action
        self._offered = None
        if task.examples.eligible is not None and len(rows):
            self.items, sizes = task.offered(rows)
            self._offered, self._stands_for = tensor(self.items), tensor(sizes).log()
            self.logged = 0 * self._action
        elif n_items > MAX_EXACT_ITEMS and len(rows):
            chance = (np.bincount(action, minlength=n_items) / len(rows) + 1 / n_items) / 2
            block = np.arange(len(rows)) // BLOCK_ROUNDS
            rng = np.random.default_rng(task.examples.seed)
            spaced = (
                np.arange(BLOCK_ITEMS) + rng.random((block[-1] + 1, BLOCK_ITEMS))
            ) / BLOCK_ITEMS
            others = np.searchsorted(chance.cumsum()[:-1], spaced)
            self._others, self.logged = tensor(others), 0 * self._action
            self.items = np.column_stack([action, others[block]])
            stands_for = -np.log(BLOCK_ITEMS * chance[others])[block]
            self._stands_for = tensor(
                np.where(others[block] == action[:, None], -np.inf, stands_for)
            )

    def __call__(self, towers: TwoTowers) -> Tensor:
        users, items = towers.users(self._x), towers.items()
        if self._offered is not None:
            return (items[self._offered] @ users[:, :, None])[:, :, 0] + self._stands_for
        if self._others is None:
            return users @ items.T
        logged = (users * items.index_select(0, self._action)).sum(dim=1, keepdim=True)
        others = items.index_select(0, self._others.ravel()).view(*self._others.shape, -1)
        padded = torch.nn.functional.pad(users, (0, 0, 0, -len(users) % BLOCK_ROUNDS))
        sampled = padded.view(len(others), BLOCK_ROUNDS, -1) @ others.transpose(1, 2)
        return torch.cat([logged, sampled.flatten(0, 1)[: len(users)] + self._stands_for], dim=1)


class LikelihoodTask(Task):
    """The gain is the reward over the propensity, which is floored to keep the gains steady."""

    def __init__(self, examples: Examples) -> None:
        super().__init__(examples)
        reward, counts, propensity = examples.log.reward, examples.counts, examples.propensity
        excess = np.maximum(reward - (reward.min() and np.average(reward, weights=counts)), 0)
        least = MIN_GAIN_SHARE * (counts @ excess) ** 2 / (counts @ excess**2)
        for floor in np.geomspace(propensity.min(), propensity.max(), 30):
            gain = excess / np.maximum(propensity, floor)
            if (counts @ gain) ** 2 / (counts @ gain**2) >= least:
                break
        self._gain = gain * (counts @ gain) / (counts @ gain**2)  # It sums to the effective size.
        self._curvature = counts * self._gain

    def _total(self, rows: np.ndarray) -> Total:
        rows, counts = self._thinned(rows[self._gain[rows] > 0], self._gain > 0, MAX_GAINING_ROUNDS)
        logits, gain = _Softmax(self, rows), tensor(counts * self._gain[rows])
        return lambda towers: objectives.likelihood(logits(towers), logits.logged, gain).sum()


class MipsTask(Task):
    """It has no use for ids: items that share an embedding have the same gradient."""

    def __init__(self, examples: Examples) -> None:
        super().__init__(examples)
        reward, self._model = examples.log.reward, examples.embedding
        self._reward = _standardized(reward, examples.counts)
        self._weights = examples.uniform_weights(self._model)

    def new(self, scales: Scales) -> TwoTowers:
        return super().new(scales.times(1, 0))

    def _relative(self, rows: np.ndarray, items: np.ndarray) -> np.ndarray:
        """p(e|a) over its mean for all items, of each row's logged embedding."""
        log, model = self.examples.log, self._model
        if isinstance(model, KnownWeights):
            codes, table = np.asarray(log.action_embed, int)[rows], np.asarray(model.p_e_a)
            likelihood = np.prod([table[:, code, k].T for k, code in enumerate(codes.T)], axis=0)
            return np.take_along_axis(
                likelihood / likelihood.mean(axis=1, keepdims=True), items, axis=1
            )
        cell = model.action_features.cell
        logged = cell[log.action[rows], None]
        return (cell[items] == logged) * (len(cell) / np.bincount(cell))[logged]

    def _total(self, rows: np.ndarray) -> Total:
        rows, counts = self._thinned(rows, self._reward > 0)
        logits, reward = _Softmax(self, rows), tensor(counts * self._reward[rows])
        ratios = tensor(self._relative(rows, logits.items) * self._weights[rows, None])
        return lambda towers: objectives.mips(logits(towers), ratios, reward).sum()


class PotecTask(Task):
    """Items are clustered by their vectors in a reward model, which also picks within a cluster."""

    def __init__(self, examples: Examples) -> None:
        super().__init__(examples)
        self._model = model = Greedy.fit(examples)
        self._cluster = np.unique(k_means(model.items, N_CLUSTERS), return_inverse=True)[1]
        catalog = Catalog(
            Columns(self._cluster[:, None].astype(np.int32), (self._cluster.max() + 1,))
        )
        self._own = self._cluster[examples.log.action]
        shares = np.bincount(self._cluster) / len(self._cluster)
        self._inverse = examples.uniform_weights(CatalogWeights(catalog)) / shares[self._own]
        self._users = model.model.users(examples.covariates)

    def new(self, scales: Scales) -> TwoTowers:
        none = np.empty((self._cluster.max() + 1, 0), int)
        return TwoTowers(
            ItemInputs(none, none, 0), self._users.shape[1] - 1, Scales(0, scales.features)
        )

    def _by_item(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros(self._cluster.max() + 1)

    def _total(self, rows: np.ndarray) -> Total:
        log, items = self.examples.log, self._model.items
        rows, counts = self._thinned(rows, _standardized(log.reward, self.examples.counts) > 0)
        users, link = self._users[rows], self._model.model.link
        level, best = self._model.level[rows], self._best(rows)
        logged = link.reward(level + np.einsum("ik,ik->i", users, items[log.action[rows]]))
        absent = tensor(np.where(np.isfinite(best), 0, -np.inf))
        best = link.reward(level[:, None] + np.where(np.isfinite(best), best, 0))
        arrays = (users, self._own[rows], self._inverse[rows], log.reward[rows] - logged, best)
        (x, *given), weights = map(tensor, arrays), tensor(counts / log.reward.std())
        return lambda towers: weights @ objectives.potec(x @ towers.items().T + absent, *given)

    def _best(self, rows: np.ndarray) -> np.ndarray:
        """Each round's highest score in each cluster, of the items on offer."""
        users, items, n_clusters = self._users[rows], self._model.items, self._cluster.max() + 1
        if self.examples.eligible is not None:
            offered, best = self.offered(rows)[0], np.full((len(rows), n_clusters), -np.inf)
            scores = np.einsum("ik,ijk->ij", users, items[offered])
            np.maximum.at(best, (np.arange(len(rows))[:, None], self._cluster[offered]), scores)
            return best
        members, starts = group(self._cluster, n_clusters)
        ordered, blocks = items[members].T, slices(len(rows), 2**23 // len(items))
        return np.vstack([np.maximum.reduceat(users[r] @ ordered, starts[:-1], 1) for r in blocks])

    def served(self, towers: TwoTowers) -> Served:
        """A cluster's score is scaled until it decides, so one dot product does both steps."""
        clusters, items = towers.items().detach().numpy()[self._cluster], self._model.items
        return self._model.model.users, items + clusters * (
            100 * items.std() / (clusters.std() or 1)
        )


def _white(whitener: Whitener, covariates: np.ndarray) -> Tensor:
    return tensor(whitener(covariates).clip(-MAX_DEVIATION, MAX_DEVIATION))


def _users(whitener: Whitener, towers: TwoTowers, covariates: np.ndarray) -> np.ndarray:
    with own_torch(), torch.no_grad():
        return towers.users(_white(whitener, covariates)).numpy()


def _standardized(reward: np.ndarray, counts: np.ndarray) -> np.ndarray:
    centred = reward - np.average(reward, weights=counts)
    return centred / np.sqrt(np.average(centred**2, weights=counts))
