"""How far a log is from its stated policy, and what that does to a weighted mean.

Rounds are put in cells, such as by item. If a cell was logged N times where E were expected, its
propensities are off by the factor c = N / E. The misfit's `size` is the root mean square of c - 1,
less what chance explains. By Cauchy and Schwarz, it biases a value by at most that size times the
spread of the expected rewards.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..log import Log, Summary
from ..log.times import DAY
from ..numerics.categories import combine
from ..policies import PolicyRows

Z = 3.0


@dataclass(frozen=True)
class Misfit:
    """`factors` has each sampled round's c, for each way of forming cells that shows a misfit."""

    size: float
    factors: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, summary: Summary, logging: PolicyRows, expected: np.ndarray) -> Misfit:
        """Return the largest misfit to a stated policy, over all ways of forming cells.

        `logging` is that policy on the summary's sample. `expected` is how often it should have
        shown each item in the whole log.
        """
        log = summary.sample
        misfits = [_by_item(summary, expected), *_by_draws(log, logging)]
        if log.pscore is not None:
            ratio = log.pscore / logging.logged
            misfits.append(cls(math.sqrt(np.mean(np.square(np.log(ratio)))), [ratio]))
        factors = [c for misfit in misfits if misfit.size for c in misfit.factors]
        return cls(max(misfit.size for misfit in misfits), factors)

    @classmethod
    def of_propensities(cls, summary: Summary) -> Misfit:
        """Return the misfit of a log to its own propensities.

        Each item's sum of 1 / propensity is the number of rounds that could have shown it, so c is
        that over the length of the log. It may be below 1 for an item that was not always on offer,
        and only those above 1 show a misfit. As many are taken to be below.
        """
        assert summary.propensities is not None
        log = summary.sample
        n_rounds = summary.n_rounds
        factors = summary.propensities.inverse_sums / n_rounds
        noise = summary.propensities.square_sums / n_rounds**2 * _design_effect(log, n_rounds)
        is_logged = summary.counts > 0
        excess = np.where(factors > 1, np.square(factors - 1) - noise, 0)[is_logged]
        precision = 1 / np.square(noise[is_logged] + np.median(noise[is_logged]))
        if excess @ precision <= 2 * Z * math.sqrt(np.square(noise[is_logged] * precision).sum()):
            return cls(0.0)
        # For the size, all items count alike whose c is known to within about a tenth.
        mean = np.average(excess, weights=1 / np.square(noise[is_logged] + 0.1**2))
        size = math.sqrt(2 * max(mean, 1e-12))
        shrunk = 1 + (factors - 1) * size**2 / (size**2 + noise)
        return cls(size, [shrunk[log.action]])

    def shifts(self, weights: np.ndarray, log: Log, exposure: np.ndarray) -> tuple[float, ...]:
        """Return how the self-normalized value moves if each of `factors` corrects the weights."""

        def value(weights: np.ndarray) -> float:
            return float(weights @ log.reward / (weights @ exposure or 1))

        return tuple(value(weights / c) - value(weights) for c in self.factors)


def _design_effect(log: Log, n_rounds: int) -> float:
    """Return the factor on a count's variance from users who get one draw again and again."""
    unit = log.cluster if log.cluster is not None else log.user
    if unit is None:
        return 1.0
    inverse = pd.Series(1 / np.asarray(log.pscore))
    by_unit = inverse.groupby([unit, log.action]).sum()
    # Some of a frequent user's rounds share an item by chance alone.
    by_chance = np.square(pd.Series(unit).value_counts()).sum() - len(log)
    excess = by_unit @ by_unit - inverse @ inverse - by_chance * inverse.mean()
    return 1 + max(0.0, excess / (inverse @ inverse)) * n_rounds / len(log)


def _by_item(summary: Summary, expected: np.ndarray) -> Misfit:
    """Take each item as a cell. One that is expected less than once counts as if expected once."""
    counts = summary.counts / summary.thinning
    expected = expected / summary.thinning
    excess = (np.square(counts - expected) - counts) / (expected + 1)
    size = math.sqrt(max(0, excess.sum()) / (expected @ (expected / (expected + 1))))
    return Misfit(size, [_shrunk(counts, expected, size)[summary.sample.action]])


def _by_draws(log: Log, logging: PolicyRows) -> Iterator[Misfit]:
    """Set each round's item beside a fresh draw, so that N - E is symmetric given N + E."""
    actions = np.column_stack([log.action, logging.sample(log.uniforms(0, "misfit")[:, None])])
    for columns in _partitions(log, logging, actions):
        codes = [pd.factorize(np.broadcast_to(c, actions.shape).ravel())[0] for c in columns]
        cell, n_cells = combine(codes)
        logged, drawn = (np.bincount(side, minlength=n_cells) for side in cell.reshape(-1, 2).T)
        total = logged + drawn
        excess = (np.square(logged - drawn) / total - 1).sum() - Z * np.sqrt(2 * np.sum(total > 1))
        # That is about the square of (c - 1) / (c + 1), for each round beyond a cell's first.
        gap = math.sqrt(max(0, excess) / max(1, (total - 1).sum()))
        size = 2 * gap / (1 - gap) if gap < 1 else math.inf
        yield Misfit(size, [_shrunk(logged, drawn, size)[cell[::2]]])


def _partitions(log: Log, logging: PolicyRows, actions: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Yield each way of putting `actions` in cells, as the columns whose values form a cell.

    The cells are by the item with the policy's key, and with the user. They are also by the item's
    chance and rank: alone, in each slot, in each arm, and on each day.
    """
    chance_and_rank = [np.rint(np.log2(np.maximum(logging.probabilities(actions), 1e-30)))]
    if (ranking := logging.ranking) is not None:
        chance_and_rank.append(np.ceil(np.log2(ranking.ranks(actions) + 2)))
        yield [ranking.key[:, None], actions]
    if log.user is not None:
        user = np.where(log.user > 0, log.user, np.arange(len(log), dtype=np.uint64))
        yield [user[:, None], actions]
    yield chance_and_rank
    day = None if log.time is None else log.time // DAY
    for facet in (log.position, log.arm, day):
        if facet is not None:
            yield [*chance_and_rank, facet[:, None]]


def _shrunk(counts: np.ndarray, expected: np.ndarray, size: float) -> np.ndarray:
    """Return the posterior mean of c, under a gamma prior whose spread is that `size`."""
    prior = 1 / np.clip(size, 1e-6, 1) ** 2
    return (counts + prior) / (expected + prior)
