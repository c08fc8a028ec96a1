"""Exploration among all the items that are in stock at each round's time."""

from __future__ import annotations

import numpy as np

from ..numerics.threads import kernel
from ..numerics.timeline import Timeline
from .base import PolicyRows, Values
from .mixture import Listed, Mixture
from .stock import Stock


class Stocked(Mixture):
    """Round i gives `factor[i]` to each item that is in stock in its `era`, plus its `listed`."""

    def __init__(
        self,
        name: str,
        action: np.ndarray,
        stock: Stock,
        era: np.ndarray,
        listed: Listed,
        factor: np.ndarray,
    ) -> None:
        super().__init__(name, action, len(stock.spans), listed=listed)
        self._stock, self._era, self._own, self.factor = stock, era, listed, factor

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> Stocked:
        listed, factor = Listed(*self._own.arguments(rows)), self.weighed(np.ones(len(self)))
        return Stocked(self.name, action, self._stock, self._era[rows], listed, factor[rows])

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        explored = self.weighed(self._stock.has(actions, self._era[:, None]))
        return super().probabilities(actions) + explored

    def block(self, rows: slice) -> np.ndarray:
        is_there = self._stock.has(np.arange(self.n_actions), self._era[rows, None])
        return super().block(rows) + self.weighed(is_there, rows)

    def _over_time(self, values: np.ndarray) -> np.ndarray:
        """For each item, the sum of `factor` times `values` over the rounds that have it."""
        by_era = np.bincount(self._era, self.weighed(values), len(self._stock.sizes))
        before = np.append(0, by_era.cumsum())
        return before[self._stock.spans[:, 1]] - before[self._stock.spans[:, 0]]

    def _summed(self) -> np.ndarray:
        return super()._summed() + self._over_time(np.ones(len(self)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        return super().spread(values) + np.column_stack([*map(self._over_time, values.T)])

    def scaled(self, values: Values) -> PolicyRows:
        return PolicyRows.scaled(self, values)

    def in_cells(self, cell: np.ndarray, n_cells: int, own: np.ndarray) -> np.ndarray:
        def by_now(eras: np.ndarray) -> np.ndarray:
            timeline = Timeline.of(cell, eras.astype(np.int64), n_cells)[0]
            latest = timeline.latest(own, self._era.astype(np.int64))
            return np.where(latest < 0, 0, latest + 1 - timeline.starts[own])

        count = by_now(self._stock.spans[:, 0]) - by_now(self._stock.spans[:, 1])
        return super().in_cells(cell, n_cells, own) + self.weighed(count)

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        """The listed items come first. The others are drawn by rejection."""
        drawn, stock = np.empty(uniforms.shape, np.int32), self._stock
        given = (self.factor, stock.spans, stock.sizes, self._era, uniforms, drawn)
        _draw(*self._own.arguments(slice(None))[:4], *given)
        return drawn


@kernel
def _draw(
    start: np.ndarray,
    stop: np.ndarray,
    actions: np.ndarray,
    probs: np.ndarray,
    factor: np.ndarray,
    spans: np.ndarray,
    sizes: np.ndarray,
    era: np.ndarray,
    uniforms: np.ndarray,
    drawn: np.ndarray,
) -> None:
    marks = np.full(len(spans), -1, np.int32)
    for i in range(len(start)):
        listed, cdf = actions[start[i] : stop[i]], np.cumsum(probs[start[i] : stop[i]] + factor[i])
        marks[listed] = i
        own = cdf[-1] if len(cdf) else 0.0
        total = own + factor[i] * (sizes[era[i]] - len(listed))
        for j in range(uniforms.shape[1]):
            u = uniforms[i, j] * total * (1 - 1e-12)
            if u < own:
                drawn[i, j] = listed[np.searchsorted(cdf, u, side="right")]
                continue
            state = np.uint64((u - own) / (total - own) * 2.0**63) << np.uint64(1)
            while True:
                item = int((state >> np.uint64(11)) * 2.0**-53 * len(spans))
                if marks[item] != i and spans[item, 0] <= era[i] < spans[item, 1]:
                    break
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            drawn[i, j] = item
