"""Each objective, applied to some examples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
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
from .examples import Examples, ItemInputs
from .towers import Scales, TwoTowers, one_thread, tensor

# A softmax is over all items if they are this few, and otherwise over a sample for each block.
BLOCK_ROUNDS, BLOCK_ITEMS = 2048, 1024
MAX_SOFTMAX_ROUNDS = 2048  # With a reward above the mean, and as many without.
MAX_GAINING_ROUNDS = 8192
N_CLUSTERS = 30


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
        self.examples, self.x, self.action = examples, tensor(x), tensor(examples.log.action)

    @abstractmethod
    def terms(self, towers: TwoTowers, rows: np.ndarray) -> Iterator[Tensor]:
        """Parts of the objective's sum over the rounds that `rows` stand for."""

    def new(self, scales: Scales) -> TwoTowers:
        return TwoTowers(self.examples.items, self.x.shape[1] - 1, scales)

    def fit(self, scales: Scales, rows: np.ndarray) -> Fitted:
        towers = self.new(scales)
        towers.maximize(lambda: self.terms(towers, rows))
        return Fitted(towers, towers.items().detach().numpy())

    def score(self, fitted: Fitted, rows: np.ndarray) -> float:
        with torch.no_grad():
            return float(sum(self.terms(fitted.towers, rows)))

    def _thinned(
        self, rows: np.ndarray, is_good: np.ndarray, most: int = MAX_SOFTMAX_ROUNDS
    ) -> tuple[np.ndarray, np.ndarray]:
        """At most so many rounds of each kind, and the counts that they then stand for."""
        kinds = [rows[is_good[rows]], rows[~is_good[rows]]]
        kept = [own[self.examples.log.take(own).sample(most)] for own in kinds]
        pairs = zip(kinds, kept, strict=True)
        counts = [self.examples.counts[few] * len(own) / max(1, len(few)) for own, few in pairs]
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

    def offset(self, towers: TwoTowers, rows: np.ndarray) -> Tensor:
        """The part of eta that all items share."""
        level = towers.by_slot.index_select(0, self._slot[rows])
        return self._intercept + 0.3 * (level + towers.users(self.x[rows]) @ towers.by_user)

    def terms(self, towers: TwoTowers, rows: np.ndarray) -> Iterator[Tensor]:
        items = towers.logged(
            self.action[rows], None if self._logged is None else self._logged[rows]
        )
        eta = self.offset(towers, rows) + (towers.users(self.x[rows]) * items).sum(dim=1)
        found = objectives.reward_model(eta, self._y[rows], self.link.is_logit)
        yield (self._counts[rows] * found).double().sum()

    def predict(self, fitted: Fitted, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The rewards at some scores, which have a row for each of `rows`."""
        with torch.no_grad():
            return self.link.reward(self.offset(fitted.towers, rows).numpy()[:, None] + scores)


class _SoftmaxTask(Task):
    def _blocks(
        self, towers: TwoTowers, rows: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, Tensor, Tensor]]:
        """Blocks of `rows`, with their items, their logits and the logged item's column."""
        n_items, action = self.examples.log.n_actions, self.examples.log.action
        rng = np.random.default_rng(self.examples.seed)
        for part in slices(len(rows), BLOCK_ROUNDS):
            users, vectors = towers.users(self.x[rows[part]]), towers.items()
            if n_items <= BLOCK_ITEMS:
                yield part, np.arange(n_items)[None], users @ vectors.T, self.action[rows[part]]
                continue
            own, others = action[rows[part], None], rng.choice(n_items, BLOCK_ITEMS, replace=False)
            stands_for = np.where(others == own, -np.inf, np.log(n_items / BLOCK_ITEMS))
            logged = (users * vectors.index_select(0, tensor(own[:, 0]))).sum(dim=1, keepdim=True)
            sampled = users @ vectors.index_select(0, tensor(others)).T + tensor(stands_for)
            items = np.hstack([own, np.broadcast_to(others, stands_for.shape)])
            yield part, items, torch.cat([logged, sampled], dim=1), tensor(0 * own[:, 0])


class LikelihoodTask(_SoftmaxTask):
    """The gain is the reward over the propensity, but an item counts as at least evenly shown."""

    def __init__(self, examples: Examples, x: np.ndarray) -> None:
        super().__init__(examples, x)
        reward, counts = examples.log.reward, examples.counts
        floor = 0.0 if reward.min() == 0 else np.average(reward, weights=counts)
        gain = np.maximum(reward - floor, 0) / np.maximum(
            examples.propensity, 1 / examples.log.n_actions
        )
        self._gain = gain * (counts @ gain) / (counts @ gain**2)  # It sums to the effective size.

    def terms(self, towers: TwoTowers, rows: np.ndarray) -> Iterator[Tensor]:
        rows = rows[self._gain[rows] > 0]
        rows, counts = self._thinned(rows, self._gain > 0, MAX_GAINING_ROUNDS)
        for part, _, logits, own in self._blocks(towers, rows):
            yield objectives.likelihood(
                logits, own, tensor(counts[part] * self._gain[rows[part]])
            ).sum()


class MipsTask(_SoftmaxTask):
    """It has no use for ids: items that share an embedding have the same gradient."""

    def __init__(self, examples: Examples, x: np.ndarray) -> None:
        super().__init__(examples, x)
        reward, self._model = examples.log.reward, examples.embedding
        self._reward = _standardized(reward, examples.counts)
        self._weights = examples.uniform_weights(self._model)
        self._ratios: dict[tuple[bytes, int], Tensor] = {}

    def new(self, scales: Scales) -> TwoTowers:
        return super().new(scales.times(1, 0))

    def _relative(self, rows: np.ndarray, items: np.ndarray) -> np.ndarray:
        """p(e|a) over its mean for all items, of each row's logged embedding."""
        log, model = self.examples.log, self._model
        if isinstance(model, KnownWeights):
            codes, table = np.asarray(log.action_embed, int)[rows], np.asarray(model.p_e_a)
            found = np.prod([table[:, code, k].T for k, code in enumerate(codes.T)], axis=0)
            return np.take_along_axis(found / found.mean(axis=1, keepdims=True), items, axis=1)
        assert isinstance(model, CatalogWeights)
        cell = model.action_features.cell
        own = cell[log.action[rows], None]
        return (cell[items] == own) * (len(cell) / np.bincount(cell))[own]

    def terms(self, towers: TwoTowers, rows: np.ndarray) -> Iterator[Tensor]:
        rows, counts = self._thinned(rows, self._reward > 0)
        for part, items, logits, _ in self._blocks(towers, rows):
            if (key := (rows[part].tobytes(), part.start)) not in self._ratios:
                ratios = self._relative(rows[part], items) * self._weights[rows[part], None]
                self._ratios[key] = tensor(ratios)
            reward = tensor(counts[part] * self._reward[rows[part]])
            yield objectives.mips(logits, self._ratios[key], reward).sum()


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
        self._users, self._prepared = model.users(self.x.numpy()), dict[bytes, list[Tensor]]()

    def new(self, scales: Scales) -> TwoTowers:
        none = np.empty((self._cluster.max() + 1, 0), int)
        return TwoTowers(
            ItemInputs(none, none, 0), self._users.shape[1] - 1, Scales(0, scales.features)
        )

    def _prepare(self, rows: np.ndarray) -> list[Tensor]:
        log, items = self.examples.log, self._model.items
        rows, counts = self._thinned(rows, _standardized(log.reward, self.examples.counts) > 0)
        members, starts = group(self._cluster, self._cluster.max() + 1)
        users, ordered = self._users[rows], items[members].T
        blocks = slices(len(rows), 2**23 // len(items))
        best = np.vstack([np.maximum.reduceat(users[r] @ ordered, starts[:-1], 1) for r in blocks])
        logged = np.einsum("ik,ik->i", users, items[log.action[rows]])[:, None]
        residual = log.reward[rows] - self._task.predict(self._model, rows, logged)[:, 0]
        best = self._task.predict(self._model, rows, best)
        counts = counts / log.reward.std()
        found = (users, self._own[rows], self._inverse[rows], residual, best, counts)
        return list(map(tensor, found))

    def terms(self, towers: TwoTowers, rows: np.ndarray) -> Iterator[Tensor]:
        if (key := rows.tobytes()) not in self._prepared:
            self._prepared[key] = self._prepare(rows)
        users, *given, counts = self._prepared[key]
        yield counts @ objectives.potec(users @ towers.items().T, *given)

    def served(self, clusters: Fitted) -> Fitted:
        """A cluster's score is scaled until it decides, so one dot product does both steps."""
        own, items = clusters.items[self._cluster], self._model.items
        return Fitted(self._model.towers, items + own * (100 * items.std() / (own.std() or 1)))


def _standardized(reward: np.ndarray, counts: np.ndarray) -> np.ndarray:
    centred = reward - np.average(reward, weights=counts)
    return centred / np.sqrt(np.average(centred**2, weights=counts))
