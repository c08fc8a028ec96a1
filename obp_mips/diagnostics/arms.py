"""How the users of an A/B test's arms differ: beyond chance, over time, and by chance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from ..alerts import Alert
from ..log import Log, rounds
from ..log.covariates import Coding
from ..log.times import DAY, NO_TIME, format_time
from ..numerics.moments import Moments
from ..numerics.whitening import Whitener

LEVEL = 1e-3
MAX_TRAITS, UNITS_PER_TRAIT = 16, 5
_BIASED = "The arms are pooled as if they were alike, so values and lifts may be biased."


def alerts_for(log: Log) -> Iterator[Alert]:
    """Warn if a sample of the log shows that its arms were not assigned as they should be."""
    if log.arm is None or log.arm.min() == log.arm.max():
        return
    if log.user is not None and log.user.min() < log.user.max():
        yield from _users_in_several_arms(log.user, log.arm)
    unit = pd.factorize(np.asarray(log.number) if log.cluster is None else log.cluster)[0]
    activity = np.log(np.bincount(unit))[unit]
    if _most_unbalanced(np.column_stack([log.covariates(), activity]), log.arm, unit) is not None:
        yield Alert(
            "arms_differ",
            "The arms' users differ by more than chance, in their context or in how often they "
            f"come. {_BIASED} Check how users were assigned, or judge each kind apart (--by).",
        )
    if log.time is not None:
        day, days = pd.factorize(np.where(log.time == NO_TIME, 0, log.time // DAY))
        by_day = sparse.csr_matrix((np.ones(len(log)), (np.arange(len(log)), day)))
        worst = _most_unbalanced(by_day, log.arm, unit)
        if worst is not None:
            yield Alert(
                "split_moves",
                "The split between the arms moves over time, most of all on "
                f"{format_time(days[worst] * DAY)}. {_BIASED} Judge a span with one split "
                "(--start, --end).",
            )


def _users_in_several_arms(user: np.ndarray, arm: np.ndarray) -> Iterator[Alert]:
    n_arms = pd.Series(arm[user > 0]).groupby(user[user > 0]).nunique()
    if count := int((n_arms > 1).sum()):
        users = "users that were sampled" if len(user) >= rounds.SAMPLE_ROUNDS else "users"
        yield Alert(
            "users_in_several_arms",
            f"Of {len(n_arms):,} {users}, {count:,} are in more than one arm. That is harmless if "
            "arms were drawn for each request. If they were meant to be by user, check the column "
            "(--arm): one arm's effect may carry into another.",
        )


def _most_unbalanced(
    columns: np.ndarray | sparse.csr_matrix, arm: np.ndarray, unit: np.ndarray
) -> int | None:
    """Return the column that goes most clearly with some arm, or None if chance explains all."""
    means = np.ravel(columns.mean(axis=0))
    arms = np.unique(arm)
    z = np.zeros(columns.shape[1])
    for number in arms:
        centred = (arm == number) - np.mean(arm == number)
        by_unit = sparse.csr_matrix((centred, (unit, np.arange(len(unit)))))
        sums = by_unit @ columns
        if sparse.issparse(sums):
            sums = sums.toarray()
        sums = sums - np.outer(np.ravel(by_unit.sum(axis=1)), means)
        z = np.maximum(z, np.abs(sums.sum(axis=0)) / np.sqrt(np.square(sums).sum(axis=0) + 1e-9))
    n_tests = len(z) * (len(arms) - 1)
    return int(z.argmax()) if z.max() > ndtri(1 - LEVEL / (2 * n_tests)) else None


@dataclass(frozen=True)
class Traits:
    """Numbers that describe a round's user: the context's leading components, and their sizes."""

    coding: Coding
    whitener: Whitener

    @classmethod
    def of(cls, sample: Log) -> Traits:
        log = replace(sample, position=None, coding=None)
        return cls(log.fitted_coding, Whitener.fit(log.covariates()).keeping(slice(MAX_TRAITS)))

    def __call__(self, log: Log) -> np.ndarray:
        z = self.whitener(replace(log, position=None, coding=self.coding).covariates())[:, 1:].T
        return np.arcsinh(np.vstack([z, np.abs(z), np.linalg.norm(z, axis=0)]))


def by_imbalance(
    parts: Sequence[tuple[Moments, np.ndarray]], first: Moments, second: Moments
) -> tuple[float, float]:
    """Return what the users' traits explain of a gap between two arms, and of its variance.

    `parts` are the gap's gradients in some means. The arms' `Traits` differ by chance alone,
    so the gap is regressed on their differences (Lin, 2013; Deng, Xu, Kohavi and
    Walker, 2013). Each group's residual is that of a fit without it.
    """
    basis = np.eye(len(first.mean))
    if first.groups is None or min(first.n_units, second.n_units) < UNITS_PER_TRAIT * len(basis):
        return 0.0, 0.0
    errors = np.sum([moments.by_group(gradient) for moments, gradient in parts], axis=0)
    design = np.column_stack([first.by_group(trait) - second.by_group(trait) for trait in basis])
    inverse = np.linalg.pinv(design, 1e-6)
    slopes = inverse @ errors
    leverage = np.einsum("gk,kg->g", design, inverse)
    residuals = (errors - design @ slopes) / np.maximum(1 - leverage, 1e-3)
    explained = float(errors @ errors - residuals @ residuals)
    if explained > 0:
        return float(slopes @ (first.mean - second.mean)), explained
    return 0.0, 0.0
