"""Each objective, applied to some examples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..numerics.categories import Columns, group
from ..numerics.threads import slices
from ..rewards.link import Link
from ..weights.catalog import Catalog, CatalogWeights
from ..weights.core.item_features import k_means
from ..weights.known import KnownWeights
from . import objectives
from .caution import variance_vectors
from .examples import Examples, ItemInputs
from .towers import Scales, TwoTowers, one_thread, tensor

# A softmax is over all items if they are few, and otherwise over a sample for each block of rounds.
MAX_EXACT_ITEMS, BLOCK_ROUNDS, BLOCK_ITEMS = 512, 16, 256
MAX_SOFTMAX_ROUNDS = 2048  # With a reward above the mean, and as many without.
MAX_GAINING_ROUNDS = 8192
MIN_GAIN_SHARE = 0.25  # Of the rewards' effective number, that weighting them must leave.
N_CLUSTERS = 30
CAUTION = 8.0  # Times its variance, which the greedy policy takes off a score.

#: An objective's sum over some rounds.
Total = Callable[[TwoTowers], Tensor]


@dataclass(frozen=True)
class Fitted:
    """The score of an item is `towers.users(x) @ items[item]`."""

    towers: TwoTowers
    items: np.ndarray

    def users(self, x: np.ndarray) -> np.ndarray:
        with torch.no_grad(), one_thread():
            return self.towers.users(tensor(x)).numpy()


class Task(ABC):
    """`x` is each example's whitened context."""

    def __init__(self, examples: Examples, x: np.ndarray) -> None:
        self.examples, self.x = examples, tensor(x)
        self._curvature = np.zeros(len(x))  # Roughly, of each round's term in its item's score.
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

    def fit(self, scales: Scales, rows: np.ndarray) -> Fitted:
        towers = self.new(scales)
        towers.maximize(self.total(rows), tensor(self._by_item(rows)))
        return Fitted(towers, towers.items().detach().numpy())

    def _by_item(self, rows: np.ndarray) -> np.ndarray:
        log = self.examples.log
        return np.bincount(log.action[rows], self._curvature[rows], log.n_actions)

    def score(self, fitted: Fitted, rows: np.ndarray) -> float:
        with torch.no_grad():
            return float(self.total(rows)(fitted.towers))

    def served(self, fitted: Fitted) -> Fitted:
        """The scores that rank the items."""
        return fitted

    def _thinned(
        self, rows: np.ndarray, is_good: np.ndarray, most: int = MAX_SOFTMAX_ROUNDS
    ) -> tuple[np.ndarray, np.ndarray]:
        """At most so many rounds of each kind, and the counts that they then stand for."""
        kinds = [rows[is_good[rows]], rows[~is_good[rows]]]
        kept = [kind[self.examples.log.take(kind).sample(most)] for kind in kinds]
        pairs = zip(kinds, kept, strict=True)
        counts = [self.examples.counts[few] * len(kind) / max(1, len(few)) for kind, few in pairs]
        return np.concatenate(kept), np.concatenate(counts)


class RewardTask(Task):
    """A model of the reward, on its link's scale. Its policy shows the best item."""

    def __init__(self, examples: Examples, x: np.ndarray) -> None:
        super().__init__(examples, x)
        log, self.link = examples.log, Link.of(examples.log.reward)
        y, position = self.link.scaled(log.reward), log.position
        mean = np.average(y, weights=examples.counts)
        spread = np.average((y - mean) ** 2, weights=examples.counts) / self.link.variance(mean)
        self._y, self._counts = tensor(y), tensor(examples.counts / spread)
        variance = np.square(y - mean) if self.link.is_logit else 1
        self._curvature = examples.counts / spread * (variance + self.link.variance(mean)) / 2
        # At the mean reward: at an item's own, a lucky click would also make it look surer.
        self._information = examples.counts / spread * self.link.variance(mean)
        self._intercept = float(self.link.eta(mean))
        slot = (
            np.zeros(len(y), int)
            if position is None
            else np.unique(position, return_inverse=True)[1]
        )
        self._slot, logged = tensor(slot), examples.items.logged
        self._logged = None if logged is None else tensor(logged)

    def new(self, scales: Scales) -> TwoTowers:
        return TwoTowers(
            self.examples.items, self.x.shape[1] - 1, scales, int(self._slot.max()) + 1
        )

    def _total(self, rows: np.ndarray) -> Total:
        x, slot, y, counts = (v[rows] for v in (self.x, self._slot, self._y, self._counts))
        action = tensor(self.examples.log.action[rows])
        logged = None if self._logged is None else self._logged[rows]

        def total(towers: TwoTowers) -> Tensor:
            users, items = towers.users(x), towers.logged(action, logged)
            eta = self._intercept + towers.level(users, slot) + (users * items).sum(dim=1)
            return (counts * objectives.reward_model(eta, y, self.link.is_logit)).double().sum()

        return total

    @torch.no_grad()
    def predict(self, fitted: Fitted, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The rewards at some scores, which have a row for each of `rows`."""
        level = fitted.towers.level(fitted.towers.users(self.x[rows]), self._slot[rows])
        return self.link.reward(self._intercept + level.numpy()[:, None] + scores)

    def served(self, fitted: Fitted) -> Fitted:
        """An item loses what the examples leave unsure of it."""
        log, users = self.examples.log, fitted.users(self.x.numpy())
        prior = fitted.towers.id_deviations()
        unsure = variance_vectors(users, log.action, self._information, prior, log.n_actions)
        return Fitted(fitted.towers, fitted.items - CAUTION * unsure.astype(np.float32))


class _Softmax:
    """The logits of some rounds. `items` names their columns, and `own` is the logged item's.

    Half of a sample is of the items that these rounds show. Those are the ones that a fit lifts, so
    one that was left out would rise unopposed.
    """

    def __init__(self, task: Task, rows: np.ndarray) -> None:
        n_items, action = task.examples.log.n_actions, task.examples.log.action[rows]
        self._x, self._action, self._others = task.x[rows], tensor(action), None
        self.items, self.own = np.arange(n_items)[None], self._action
        if n_items > MAX_EXACT_ITEMS and len(rows):
            chance = (np.bincount(action, minlength=n_items) / len(rows) + 1 / n_items) / 2
            block = np.arange(len(rows)) // BLOCK_ROUNDS
            rng = np.random.default_rng(task.examples.seed)
            spaced = (
                np.arange(BLOCK_ITEMS) + rng.random((block[-1] + 1, BLOCK_ITEMS))
            ) / BLOCK_ITEMS
            others = np.searchsorted(chance.cumsum()[:-1], spaced)
            self._others, self.own = tensor(others), 0 * self._action
            self.items = np.column_stack([action, others[block]])
            stands_for = -np.log(BLOCK_ITEMS * chance[others])[block]
            self._stands_for = tensor(
                np.where(others[block] == action[:, None], -np.inf, stands_for)
            )

    def __call__(self, towers: TwoTowers) -> Tensor:
        users, items = towers.users(self._x), towers.items()
        if self._others is None:
            return users @ items.T
        logged = (users * items.index_select(0, self._action)).sum(dim=1, keepdim=True)
        others = items.index_select(0, self._others.ravel()).view(*self._others.shape, -1)
        padded = torch.nn.functional.pad(users, (0, 0, 0, -len(users) % BLOCK_ROUNDS))
        sampled = padded.view(len(others), BLOCK_ROUNDS, -1) @ others.transpose(1, 2)
        return torch.cat([logged, sampled.flatten(0, 1)[: len(users)] + self._stands_for], dim=1)


class LikelihoodTask(Task):
    """The gain is the reward over the propensity, which is floored to keep the gains steady."""

    def __init__(self, examples: Examples, x: np.ndarray) -> None:
        super().__init__(examples, x)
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
        return lambda towers: objectives.likelihood(logits(towers), logits.own, gain).sum()


class MipsTask(Task):
    """It has no use for ids: items that share an embedding have the same gradient."""

    def __init__(self, examples: Examples, x: np.ndarray) -> None:
        super().__init__(examples, x)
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
        assert isinstance(model, CatalogWeights)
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

    def __init__(self, task: RewardTask, model: Fitted) -> None:
        super().__init__(task.examples, task.x.numpy())
        self._task, self._model, examples = task, model, task.examples
        self._cluster = np.unique(k_means(model.items, N_CLUSTERS), return_inverse=True)[1]
        catalog = Catalog(
            Columns(self._cluster[:, None].astype(np.int32), (self._cluster.max() + 1,))
        )
        self._own = self._cluster[examples.log.action]
        shares = np.bincount(self._cluster) / len(self._cluster)
        self._inverse = examples.uniform_weights(CatalogWeights(catalog)) / shares[self._own]
        self._users = model.users(self.x.numpy())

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
        members, starts = group(self._cluster, self._cluster.max() + 1)
        users, ordered = self._users[rows], items[members].T
        blocks = slices(len(rows), 2**23 // len(items))
        best = np.vstack([np.maximum.reduceat(users[r] @ ordered, starts[:-1], 1) for r in blocks])
        logged = np.einsum("ik,ik->i", users, items[log.action[rows]])[:, None]
        residual = log.reward[rows] - self._task.predict(self._model, rows, logged)[:, 0]
        best = self._task.predict(self._model, rows, best)
        arrays = (users, self._own[rows], self._inverse[rows], residual, best)
        (x, *given), weights = map(tensor, arrays), tensor(counts / log.reward.std())
        return lambda towers: weights @ objectives.potec(x @ towers.items().T, *given)

    def served(self, fitted: Fitted) -> Fitted:
        """A cluster's score is scaled until it decides, so one dot product does both steps."""
        clusters, items = fitted.items[self._cluster], self._model.items
        return Fitted(
            self._model.towers, items + clusters * (100 * items.std() / (clusters.std() or 1))
        )


def _standardized(reward: np.ndarray, counts: np.ndarray) -> np.ndarray:
    centred = reward - np.average(reward, weights=counts)
    return centred / np.sqrt(np.average(centred**2, weights=counts))
