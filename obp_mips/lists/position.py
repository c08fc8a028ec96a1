"""The position-based model: a click is a slot's examination b_k times the item's relevance.

An item that was logged in any slot then informs them all, with the weight

w(x, a) = sum_k b_k pi(a|x, k) / sum_k b_k pi_0(a|x, k)

b is fitted to where the clicks on one user's item fell, whatever its relevance: see `Allocation`.
The item may have been in several slots by the logging policy's own chance, or by `Moves` between
requests. No reward model is involved, so a poor one cannot fail the check of the model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..log import Log
from ..policies import Policy
from ..policies.blend import ByLength
from .allocation import Allocation
from .moves import Moves
from .sample import COMMON_SHARE
from .unknown_weights import extreme_shifts

LEVEL = 0.01
MAX_SLOTS = 50
MAX_FLOOR = 0.1

UNSEEN = "the log shows too few clicked items in more than one slot to compare the slots"
UNEVEN = "some items gain more from a good slot than others do"
CONTRADICTED = "the log contradicts the `slot_weights` given"


@dataclass(frozen=True)
class SlotWeights:
    """For the slots that inform each other.

    Attributes
    ----------
    frequencies, examination
        By slot: the share of lists that have it, and b, which averages 1 over their rounds.
    source
        Of b: "given", "draws", "moves", or "assumed" if the log cannot tell.
    covariance, slopes
        Of log b over that of the first slot; and by target, its value's derivatives in that.
    floor, ranges
        If b is assumed: the least that it may be, over that of the first slot; and by target, how
        far below and above any b that does not rise can take its value.
    """

    frequencies: pd.Series
    examination: pd.Series
    source: str
    covariance: np.ndarray
    floor: float | None = None
    slopes: Mapping[str, np.ndarray] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def shares(self) -> dict[int, float]:
        return dict(self.frequencies * self.examination / self.frequencies.sum())

    def pooled(self, policy: Policy) -> Policy:
        if self.frequencies.min() < COMMON_SHARE:
            return ByLength.of(policy, dict(self.examination))
        return policy.pooled(self.shares)

    def exposure(self, log: Log) -> np.ndarray:
        return self.examination.reindex(log.slot, fill_value=1.0).to_numpy()

    def variance(self, target: str) -> float:
        """What estimating b adds to that of its value."""
        slopes = self.slopes.get(target)
        return 0.0 if slopes is None else max(0.0, float(slopes @ self.covariance @ slopes))


class Slots:
    """What a log's informative rounds show of its common slots.

    It looks as if `logging` had made it, once its rounds are weighted by `reweighting`.
    """

    def __init__(
        self,
        log: Log,
        logging: Policy,
        reweighting: np.ndarray,
        frequencies: pd.Series,
        moves: Moves | None,
    ) -> None:
        self._frequencies, self._n_rounds, self._moves = (
            frequencies.iloc[:MAX_SLOTS],
            len(log),
            moves,
        )
        self._slots = list(self._frequencies.index)
        rows = np.flatnonzero(
            np.isin(np.asarray(log.slot), self._slots) & np.any(log.all_rewards, axis=0)
        )
        self._log, self._reweighting = log.take(rows), reweighting[rows]
        self._chances = self._by_slot(logging)
        self._commonest = log.commonest_reward
        self._signal = np.abs(self._log.all_rewards[self._commonest]) * self._reweighting
        self._clicked = np.flatnonzero(self._signal)

    def _by_slot(self, policy: Policy) -> np.ndarray:
        """The chance that each rewarded round's item is shown in each slot."""
        chances = policy.by_slot(self._log, self._slots) if len(self._log) else np.zeros((1, 0))
        if self._frequencies.min() < COMMON_SHARE:
            return (np.array(self._slots)[:, None] <= self._log.last_slot) * chances
        return self._frequencies.to_numpy()[:, None] * chances

    @cached_property
    def _drawn(self) -> Allocation:
        log, sizes = self._log.take(self._clicked), self._signal[self._clicked]
        sizes, shown = sizes / sizes.max(initial=1e-300), np.array(self._slots)[:, None] == log.slot
        return Allocation(
            shown * sizes, self._chances[:, self._clicked], sizes**2, log.action, log.group
        )

    @cached_property
    def _best(self) -> Allocation:
        """Moves were not made at random, so they serve only where the draws agree with them."""
        drawn = self._drawn
        moved = self._moves.allocation(self._slots, self._commonest) if self._moves else drawn
        is_better = moved.error < drawn.error and drawn.p_value_of(moved.examination) >= LEVEL
        return moved if is_better else drawn

    def _scaled(self, b: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.asarray(b, float) / np.average(b, weights=self._frequencies)

    def _weights(self, shown: np.ndarray, b: np.ndarray) -> np.ndarray:
        return b @ shown / (b @ self._chances)

    def _value(self, weights: np.ndarray) -> np.ndarray:
        return weights @ (self._reweighting * self._log.reward) / self._n_rounds

    def weights(
        self,
        targets: Mapping[str, Policy],
        given: Sequence[float] | None,
        may_assume: Callable[[], bool],
    ) -> SlotWeights | str:
        """Or why the model cannot be used."""
        best, drawn, floor = self._best, self._drawn, None
        if given is not None:
            b, source = self._scaled(given[: len(self._slots)]), "given"
            if (drawn if drawn.is_informative else best).p_value_of(b) < LEVEL:
                return CONTRADICTED
        elif best.is_informative:
            b, source = self._scaled(best.examination), "draws" if best is drawn else "moves"
        elif may_assume():
            b, source = self._scaled(np.sqrt(steep := self._steep())), "assumed"
            floor = min(MAX_FLOOR, steep.min() / 2)
        else:
            return UNSEEN
        shown = {name: self._by_slot(one) for name, one in targets.items()}
        p_values = [*best.p_values_by_item()] if best.is_informative else []
        if drawn.is_informative:
            probes = [
                *(np.log1p(self._weights(of_target, b)) for of_target in shown.values()),
                np.log(b @ self._chances),
            ]
            p_values += [drawn.p_value_by(probe[self._clicked]) for probe in probes]
        if p_values and min(p_values) < LEVEL / len(p_values):
            return UNEVEN
        covariance = best.covariance if source in ("draws", "moves") else np.zeros((len(b), len(b)))
        found = SlotWeights(self._frequencies, pd.Series(b, self._slots), source, covariance, floor)
        return self._with_shown(found, shown)

    def with_targets(self, found: SlotWeights, targets: Mapping[str, Policy]) -> SlotWeights:
        return self._with_shown(found, {name: self._by_slot(one) for name, one in targets.items()})

    def _with_shown(self, found: SlotWeights, shown: Mapping[str, np.ndarray]) -> SlotWeights:
        b, chances = found.examination.to_numpy(), self._chances
        slopes = {
            name: self._value(
                b[:, None] * (of_target - self._weights(of_target, b) * chances) / (b @ chances)
            )
            for name, of_target in shown.items()
        }
        if found.floor is None:
            return replace(found, slopes=slopes)
        rewards = self._reweighting * self._log.reward / self._n_rounds
        ranges = {k: extreme_shifts(v, chances, rewards, b, found.floor) for k, v in shown.items()}
        return replace(found, slopes=slopes, ranges=ranges)

    def _steep(self) -> np.ndarray:
        """1 / k or, if they fall faster, the slots' own click rates: as if order meant nothing."""
        rates = (self._drawn.clicks.sum(axis=1) + 1) / self._frequencies.to_numpy()
        return np.minimum(rates / rates[0], 1 / np.arange(1, len(rates) + 1))
