"""The second form of a policy: a softmax of factors, computed one block of rounds at a time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..log import Log
from ..numerics.compiling import kernel
from ..numerics.threads import slices
from ..validation import as_finite, check_number, check_rows, require
from .base import Policy, PolicyRows
from .eligible import Eligible
from .towers import Towers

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
        is_float32 = self.context_vectors.dtype == self.action_vectors.dtype == np.float32
        items = np.divide(self.action_vectors, self.temperature, dtype="f4" if is_float32 else "f8")
        towers = Towers(self.context_vectors, items, known=np.ones(self.n_actions, bool))
        return FactorRows(name, log.action, towers, np.arange(len(log)))


class FactorRows(PolicyRows):
    """Round i has a softmax of user `key[i]`'s scores, over the items that are `eligible`.

    A share `epsilon` of its probability goes evenly to those items instead.
    """

    is_computed = True

    def __init__(
        self,
        name: str,
        action: np.ndarray,
        towers: Towers,
        key: np.ndarray,
        temperature: float = 1.0,
        epsilon: float = 0.0,
        eligible: Eligible | None = None,
    ) -> None:
        super().__init__(name, action, towers.n_items)
        self._towers = towers
        self._key = key
        self._temperature = temperature
        self._epsilon = epsilon
        self._eligible = eligible

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> FactorRows:
        return FactorRows(
            self.name,
            action,
            self._towers,
            self._key[rows],
            temperature=self._temperature,
            epsilon=self._epsilon,
            eligible=None if self._eligible is None else self._eligible.take(rows),
        )

    @property
    def block_size(self) -> int:
        """Enough rows for an efficient matrix product, if memory allows."""
        affordable = MAX_BLOCK_ELEMENTS * 4 // self._towers.items.itemsize // self.n_actions
        return max(super().block_size, min(BLOCK_ROWS, affordable))

    def block(self, rows: slice) -> np.ndarray:
        block = self._towers.all_scores(self._key[rows], self._temperature)
        if self._eligible is None:
            barred = np.arange(0), np.arange(0)
            sizes = np.full(len(block), self.n_actions)
        else:
            eligible = self._eligible.take(rows)
            barred, sizes = eligible.barred(), eligible.sizes
        block[barred] = -np.inf
        for tile in slices(len(block), TILE_ELEMENTS // self.n_actions):
            logits = block[tile]
            first = (rows.start or 0) + tile.start
            top = logits.max(axis=1, keepdims=True)
            require(np.isfinite(top[:, 0]), self.name, "have finite logits", top[:, 0], first)
            with np.errstate(over="ignore"):
                logits -= top
            np.exp(logits, out=logits)
            _normalize(logits, self._epsilon, self._epsilon / sizes[tile])
        block[barred] = 0
        return block


@kernel
def _normalize(block: np.ndarray, epsilon: float, floors: np.ndarray) -> None:
    for i in range(len(block)):
        row, total = block[i], 0.0
        for a in range(len(row)):
            total += row[a]
        scale, floor = block.dtype.type((1 - epsilon) / total), block.dtype.type(floors[i])
        for a in range(len(row)):
            row[a] = row[a] * scale + floor
