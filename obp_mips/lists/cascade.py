"""Users who stop at a click: a better list then has its lower slots seen less often.

Weighting slot by slot keeps the logging policy's examination of each slot, and so overstates both
gains and losses. In the dependent click model, a share of users leaves after each
click. Whole lists show that share, by how seldom two of their slots are both clicked.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .sample import ListSample

MIN_Z = 3.0
# Keen users click first and leave first, so the loss can exceed that of a uniform audience. It is
# doubled where their click rates have a standard deviation as large as their mean.
WEAKEST, STRONGEST = 0.7, 2.0


@dataclass(frozen=True)
class Cascade:
    """How often users leave a list after a click.

    `rates` are the logged shares of lists with a click in each slot, in order. `stopping` is the
    share of users who leave after a click, or 0 if the log shows none, and `error` is how far off
    that may be. `part` is how much of each slot's clicks a segment has, if it holds only some slots
    of its lists.
    """

    rates: np.ndarray
    stopping: float = 0.0
    error: float = 0.0
    part: np.ndarray | None = None

    @classmethod
    def of(cls, lists: ListSample) -> Cascade:
        """Compare the pairs of clicks within lists with those that independent slots would give."""
        hits = lists.frame[lists.frame["event"]].dropna(subset="slot")
        rates = hits["slot"].value_counts().reindex(lists.slots.index, fill_value=0).to_numpy()
        rates = rates / max(1, lists.n_lists)
        # Only lists that have a slot can be clicked in it, and lists fill their slots from the top.
        later = rates[::-1].cumsum()[::-1] - rates
        expected = lists.n_lists * (rates / lists.slots.to_numpy()) @ later
        if expected <= 0:
            return cls(rates)
        counts = np.bincount(pd.factorize(hits["key"])[0])
        pairs = counts * (counts - 1) / 2
        ratio = pairs.sum() / expected
        error = math.sqrt(max(np.square(pairs).sum(), 1.0)) / expected
        if (1 - ratio) * math.sqrt(expected) <= MIN_Z or 1 - ratio <= MIN_Z * error / 2:
            # Whoever clicked again did not leave, which settles it if most slots have a reward.
            most_pairs = lists.n_lists * rates @ np.arange(len(rates))[::-1]
            stayed = pairs.sum() / (most_pairs or math.inf)
            return cls(rates, stopping=0.0, error=max(0.0, min(1 - ratio + error, 1 - stayed)))
        # The ratio is (1 - stopping) / (1 - stopping * c), for a seen slot's click rate c.
        typical = rates @ later / later.sum()
        return cls(rates, stopping=(1 - ratio) / (1 - ratio * typical), error=error)

    def within(self, whole: ListSample, part: ListSample) -> Cascade:
        """Return the cascade for a segment that holds only a `part` of the `whole` lists."""
        share = (part.slots * part.n_lists) / (whole.slots * whole.n_lists)
        return replace(self, part=share.fillna(0).to_numpy())

    @property
    def is_found(self) -> bool:
        return self.stopping > 0

    def factors(self, ratio: float, scale: float = 1) -> np.ndarray:
        """Return what to multiply a value by, if slot by slot it has `ratio` times the clicks.

        The first factor is the estimate. The other two are the ends of the range that a log `scale`
        times as long leaves open.
        """
        margin = self.error / math.sqrt(scale)
        least, most = np.clip([self.stopping - margin, self.stopping + margin], 0, 1)
        factors = np.array([self._factor(ratio, share) for share in (self.stopping, least, most)])
        return factors ** [1, WEAKEST, STRONGEST if self.is_found else 1]

    def _factor(self, ratio: float, stopping: float) -> float:
        if not stopping or not self.rates.any() or not 0 < ratio < math.inf:
            return 1.0
        before = self.rates.cumsum() - self.rates
        when_seen = np.minimum(ratio * self.rates / np.maximum(1 - stopping * before, 1e-3), 1)
        seen = np.append(1, np.cumprod(1 - stopping * when_seen)[:-1])
        part = np.ones(len(seen)) if self.part is None else self.part
        by_slot = np.minimum(ratio * self.rates, 1) @ part
        return float(seen * when_seen @ part / by_slot) if by_slot else 1.0
