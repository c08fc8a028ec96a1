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
    """The position-based model of the slots that are pooled.

    Attributes
    ----------
    frequencies, examination
        By slot: the share of lists that have it, and b, which averages 1 over their rounds.
    source
        Where b comes from: "given", "draws", "moves", or "assumed" if the log cannot tell.
    covariance, slopes
        The covariance of log(b / the first slot's b); and by target, its value's gradient in that.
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
        """Return what estimating b adds to the variance of a target's value."""
        slopes = self.slopes.get(target)
        return 0.0 if slopes is None else max(0.0, float(slopes @ self.covariance @ slopes))


class SlotEvidence:
    """What a log's rewarded rounds show about the examination of its common slots.

    Once its rounds are weighted by `reweighting`, the log looks as if `logging` had made it.
    """

    def __init__(
        self,
        log: Log,
        logging: Policy,
        reweighting: np.ndarray,
        frequencies: pd.Series,
        moves: Moves | None,
    ) -> None:
        self._frequencies = frequencies.iloc[:MAX_SLOTS]
        self._slots = list(self._frequencies.index)
        self._n_rounds = len(log)
        self._moves = moves
        is_rewarded = np.any(log.all_rewards, axis=0)
        rows = np.flatnonzero(np.isin(np.asarray(log.slot), self._slots) & is_rewarded)
        self._log, self._reweighting = log.take(rows), reweighting[rows]
        self._chances = self._by_slot(logging)
        self._commonest = log.commonest_reward
        self._signal = np.abs(self._log.all_rewards[self._commonest]) * self._reweighting
        self._clicked = np.flatnonzero(self._signal)

    def _by_slot(self, policy: Policy) -> np.ndarray:
        """Return the chance that a policy shows each rewarded round's item in each slot."""
        chances = policy.by_slot(self._log, self._slots) if len(self._log) else np.zeros((1, 0))
        if self._frequencies.min() < COMMON_SHARE:
            return (np.array(self._slots)[:, None] <= self._log.last_slot) * chances
        return self._frequencies.to_numpy()[:, None] * chances

    @cached_property
    def _drawn(self) -> Allocation:
        """The clicks, with the logging policy's own chances of showing their items in each slot."""
        log = self._log.take(self._clicked)
        sizes = self._signal[self._clicked]
        sizes = sizes / sizes.max(initial=1e-300)
        in_slot = np.array(self._slots)[:, None] == log.slot
        chances = self._chances[:, self._clicked]
        return Allocation(in_slot * sizes, chances, sizes**2, log.action, log.group)

    @cached_property
    def _best(self) -> Allocation:
        """The more precise of the draws and the moves.

        Moves were not made at random, so they serve only where the draws agree with them.
        """
        drawn = self._drawn
        moved = self._moves.allocation(self._slots, self._commonest) if self._moves else drawn
        is_better = moved.error < drawn.error and drawn.p_value_of(moved.examination) >= LEVEL
        return moved if is_better else drawn

    def _scaled(self, b: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.asarray(b, float) / np.average(b, weights=self._frequencies)

    def _weights(self, shown: np.ndarray, b: np.ndarray) -> np.ndarray:
        return b @ shown / (b @ self._chances)

    def weights(
        self,
        targets: Mapping[str, Policy],
        given: Sequence[float] | None,
        may_assume: Callable[[], bool],
    ) -> SlotWeights | str:
        """Return the slots' weights, or the reason why the model cannot be used."""
        best, drawn = self._best, self._drawn
        covariance = np.zeros((len(self._slots), len(self._slots)))
        floor = None
        if given is not None:
            source = "given"
            b = self._scaled(given[: len(self._slots)])
            if (drawn if drawn.is_informative else best).p_value_of(b) < LEVEL:
                return CONTRADICTED
        elif best.is_informative:
            source = "draws" if best is drawn else "moves"
            b = self._scaled(best.examination)
            covariance = best.covariance
        elif may_assume():
            source = "assumed"
            steepest = self._steepest()
            b = self._scaled(np.sqrt(steepest))
            floor = min(MAX_FLOOR, steepest.min() / 2)
        else:
            return UNSEEN
        shown = {name: self._by_slot(policy) for name, policy in targets.items()}
        if self._is_uneven(b, shown):
            return UNEVEN
        slots = SlotWeights(self._frequencies, pd.Series(b, self._slots), source, covariance, floor)
        return self._with_sensitivity(slots, shown)

    def _is_uneven(self, b: np.ndarray, shown: Mapping[str, np.ndarray]) -> bool:
        """Test whether b varies with the item, with a target's weight or with the propensity."""
        p_values = list(self._best.p_values_by_item()) if self._best.is_informative else []
        if self._drawn.is_informative:
            probes = [np.log1p(self._weights(of_target, b)) for of_target in shown.values()]
            probes.append(np.log(b @ self._chances))
            p_values += [self._drawn.p_value_by(probe[self._clicked]) for probe in probes]
        return bool(p_values) and min(p_values) < LEVEL / len(p_values)

    def with_targets(self, slots: SlotWeights, targets: Mapping[str, Policy]) -> SlotWeights:
        shown = {name: self._by_slot(policy) for name, policy in targets.items()}
        return self._with_sensitivity(slots, shown)

    def _with_sensitivity(self, slots: SlotWeights, shown: Mapping[str, np.ndarray]) -> SlotWeights:
        """Add the `slopes` and any `ranges` of the targets, given their chances in each slot."""
        b = slots.examination.to_numpy()
        chances = self._chances
        rewards = self._reweighting * self._log.reward
        slopes = {}
        for name, of_target in shown.items():
            excess = of_target - self._weights(of_target, b) * chances
            gradient = b[:, None] * excess / (b @ chances)
            slopes[name] = gradient @ rewards / self._n_rounds
        if slots.floor is None:
            return replace(slots, slopes=slopes)
        ranges = {
            name: extreme_shifts(of_target, chances, rewards / self._n_rounds, b, slots.floor)
            for name, of_target in shown.items()
        }
        return replace(slots, slopes=slopes, ranges=ranges)

    def _steepest(self) -> np.ndarray:
        """Return b = 1 / k, or the slots' relative click rates where those fall faster.

        The click rates would be b itself if the order of the items meant nothing.
        """
        rates = (self._drawn.clicks.sum(axis=1) + 1) / self._frequencies.to_numpy()
        return np.minimum(rates / rates[0], 1 / np.arange(1, len(rates) + 1))
