"""A two-tower policy, computed one block of rounds at a time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_finite, check_number, check_rows, require
from ..log import Log
from ..numerics.threads import kernel, slices
from .base import Policy, PolicyRows
from .ranking import Ranking

# Logits per tile: a tile is exponentiated while the matrix product has left it in the cache.
TILE_ELEMENTS = 2**17
MAX_BLOCK_ELEMENTS = 2**24
BLOCK_ROWS = 64


class SoftmaxPolicy(Policy):
    """pi(a|x_i) = softmax_a(context_vectors[i] . action_vectors[a] / temperature).

    Parameters
    ----------
    context_vectors, action_vectors
        `(n_rounds, dim)` and `(n_actions, dim)`. If both are float32, so is the arithmetic, which
        is about twice as fast.
    """

    def __init__(
        self, context_vectors: ArrayLike, action_vectors: ArrayLike, temperature: float = 1.0
    ) -> None:
        check_number(temperature, "temperature", 0, np.inf)
        self.context_vectors = as_finite(context_vectors, "context_vectors", (2,))
        self.action_vectors = as_finite(action_vectors, "action_vectors", (2,))
        self.temperature = float(temperature)
        self.n_actions, dim = self.action_vectors.shape
        if self.context_vectors.shape[1] != dim or self.action_vectors.size == 0:
            raise ValueError(
                "`action_vectors` must have one row per action and the "
                f"{self.context_vectors.shape[1]} columns of `context_vectors`, "
                f"but it has shape {self.action_vectors.shape}"
            )

    def at(self, log: Log, name: str) -> PolicyRows:
        check_rows(len(self.context_vectors), name, len(log))
        narrow = self.context_vectors.dtype == self.action_vectors.dtype == np.float32
        towers = np.divide(self.action_vectors, self.temperature, dtype="f4" if narrow else "f8")
        return SoftmaxRows(name, log.action, self.context_vectors, towers)


class SoftmaxRows(PolicyRows):
    is_computed = True

    def __init__(
        self, name: str, action: np.ndarray, contexts: np.ndarray, towers: np.ndarray
    ) -> None:
        super().__init__(name, action, len(towers))
        self._contexts, self._towers = contexts, towers

    @property
    def block_size(self) -> int:
        """Enough rows for an efficient matrix product, if memory allows."""
        affordable = MAX_BLOCK_ELEMENTS * 4 // self._towers.itemsize // self.n_actions
        return max(super().block_size, min(BLOCK_ROWS, affordable))

    def block(self, rows: slice) -> np.ndarray:
        contexts = self._contexts[rows].astype(self._towers.dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._softmax(contexts @ self._towers.T, rows, 0.0, np.zeros(len(contexts)))

    def _softmax(
        self, block: np.ndarray, rows: slice, epsilon: float, floors: np.ndarray
    ) -> np.ndarray:
        """In place: 1 - `epsilon` times that of the logits, plus each row's floor."""
        for part in slices(len(block), TILE_ELEMENTS // self.n_actions):
            logits, first = block[part], (rows.start or 0) + part.start
            top = logits.max(axis=1, keepdims=True)
            require(np.isfinite(top[:, 0]), self.name, "have finite logits", top[:, 0], first)
            logits -= top
            np.exp(logits, out=logits)
            _normalize(logits, epsilon, floors[part])
        return block

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> SoftmaxRows:
        return SoftmaxRows(self.name, action, self._contexts[rows], self._towers)


class ServedSoftmax(SoftmaxRows):
    """Of a recommender's factors. A share `epsilon` goes alike to all items on offer."""

    def __init__(
        self, name: str, action: np.ndarray, scored: Ranking, temperature: float, epsilon: float
    ) -> None:
        assert scored.towers is not None
        towers = scored.towers
        super().__init__(name, action, towers.users, towers.items[: towers.n_items])
        self._scored, self._model, self._rule = scored, towers, (temperature, epsilon)

    def block(self, rows: slice) -> np.ndarray:
        scored, (temperature, epsilon), dtype = (
            self._scored.take(rows),
            self._rule,
            self._towers.dtype,
        )
        users = (self._contexts[scored.key] / temperature).astype(dtype)
        block = np.empty((len(users), self.n_actions), dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for own, items, known in self._model.versions(scored.key):
                if len(own) == len(users):
                    np.matmul(users, items.T, out=block)
                else:
                    block[own] = users[own] @ items.T
                block[np.ix_(own, np.flatnonzero(~known))] = -np.inf
        if (offer := scored.offer) is None:
            floors = np.full(len(block), epsilon / self.n_actions)
            return self._softmax(block, rows, epsilon, floors)
        lacked = offer.skipped.pairs()
        if offer.stock is not None and offer.era is not None:
            gone = np.nonzero(~offer.stock.has(np.arange(self.n_actions), offer.era[:, None]))
            lacked = np.append(lacked[0], gone[0]), np.append(lacked[1], gone[1])
        block[lacked] = -np.inf
        self._softmax(block, rows, epsilon, epsilon / offer.sizes)
        block[lacked] = 0
        return block

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> ServedSoftmax:
        return ServedSoftmax(self.name, action, self._scored.take(rows), *self._rule)


@kernel
def _normalize(block: np.ndarray, epsilon: float, floors: np.ndarray) -> None:
    for i in range(len(block)):
        row, total = block[i], 0.0
        for a in range(len(row)):
            total += row[a]
        scale, floor = block.dtype.type((1 - epsilon) / total), block.dtype.type(floors[i])
        for a in range(len(row)):
            row[a] = row[a] * scale + floor
