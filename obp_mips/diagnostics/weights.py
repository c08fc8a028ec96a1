"""Signs that an estimate should not be trusted, and the warnings that explain them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np

from ..alerts import Alert
from ..intervals.sums import Sums
from ..policies.support import MAX_UNSUPPORTED_MASS

MIN_EFFECTIVE_SIZE = 100
MAX_TAIL_INDEX = 0.7
NOTED_UNSUPPORTED_MASS = 0.01
MIN_NONZERO_REWARDS = 100
MIN_EFFECTIVE_REWARDS = 20
MIN_DISTINCT_TAIL_WEIGHTS = 10
MIN_CLUSTERS = 30
MIN_MEAN_WEIGHT_GAP, MAX_MEAN_WEIGHT_GAP = 0.02, 0.25
_LOG_MORE = "Log more rounds."


class ReliabilityWarning(UserWarning):
    """The estimate or its interval may be wrong; the message says why and what to do."""


@dataclass(frozen=True)
class Diagnostics(Mapping[str, float]):
    """Figures on the reliability of an estimate, readable as attributes or by key.

    Attributes
    ----------
    effective_sample_size
        (sum w)^2 / sum w^2: the number of unweighted rounds that the log is worth. With clusters,
        it is divided by their design effect.
    mean_weight
        Near 1 when the weights are right and the log has seen what the target policy does.
    tail_index
        Hill's estimate of 1/alpha for a tail P(w > t) ~ t^-alpha. The variance of a weight is
        infinite from 0.5, and its mean from 1. It is 0 when the tail is a few tied values.
    unsupported_mass
        The target policy's probability of an embedding that the logging policy cannot produce.
    unlogged_action_mass
        The target policy's probability of an action that is nowhere in the log.
    """

    effective_sample_size: float
    max_weight: float
    mean_weight: float
    tail_index: float
    unsupported_mass: float
    unlogged_action_mass: float
    n_nonzero_rewards: int

    @classmethod
    def of(cls, sums: Sums, unsupported_mass: float, unlogged_action_mass: float) -> Diagnostics:
        return cls(
            effective_sample_size=sums.effective_count("weight"),
            max_weight=float(sums.heaviest.max()),
            mean_weight=sums.mean("weight"),
            tail_index=tail_index(sums.heaviest, sums.count),
            unsupported_mass=unsupported_mass,
            unlogged_action_mass=unlogged_action_mass,
            n_nonzero_rewards=sums.n_nonzero_rewards,
        )

    def __getitem__(self, key: str) -> float:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


@dataclass(frozen=True)
class LoggingInputs:
    """What the user gave of how the log was made, so that no remedy asks for it again."""

    is_stated: bool
    has_propensities: bool
    has_pools: bool
    has_lists: bool

    @property
    def what_to_check(self) -> str:
        if self.is_stated:
            return "Check what was stated of the logging policy (--logging)."
        if self.has_propensities:
            return "Check the propensities (--propensity)."
        return "Give the logging policy or its propensities (--logging, --propensity)."

    @property
    def what_to_add(self) -> str:
        """The remedy that tells the candidate what it can choose among."""
        lacking = []
        if not self.has_pools:
            lacking.append("the items that production chose among (--pool)")
        if not self.has_lists:
            lacking.append("the lists, if only some slots explore (--request, --position)")
        return f"Give {', and '.join(lacking)}." if lacking else self.what_to_check


def tail_index(heaviest: np.ndarray, count: int) -> float:
    """Return Hill's estimate from the `heaviest` of `count` weights: see `Diagnostics`."""
    tail = np.sort(heaviest)[::-1][: min(count // 5, int(2 * math.sqrt(count))) + 1]
    logs = np.log(tail[tail > 0])
    steps = np.flatnonzero(np.diff(logs) < -1e-6)
    if len(steps) < MIN_DISTINCT_TAIL_WEIGHTS:
        return 0.0
    # Stop above the last run of ties, which may be a floor far below the tail.
    above = logs[: steps[-1] + 1]
    return float(np.mean(above[:-1] - above[-1]))


def alerts_for(
    figures: Diagnostics, sums: Sums, needs_weights: bool, given: LoggingInputs, fit_variance: float
) -> Iterator[Alert]:
    """Yield the warnings on an estimate's weights, rewards and clusters.

    Unless the interval `needs_weights` that are steady, their noise withholds no verdict.
    Weights that were fitted on a sample add `fit_variance` to their mean, however long the log.
    """
    noise = math.sqrt(sums.std_error({"weight": 1}) ** 2 + fit_variance)
    yield from _constant_reward(sums)
    yield from _unsupported(figures)
    yield from _mean_weight(figures, noise, given, needs_weights=needs_weights)
    yield from _uneven_weights(figures, sums.count, needs_weights=needs_weights)
    yield from _few_rewards(figures, sums)
    yield from _few_clusters(sums)


def _constant_reward(sums: Sums) -> Iterator[Alert]:
    low, high = sums.reward_range
    if low == high:
        doubt = f"every logged reward is {low:g}"
        remedy = "Check the column of rewards (--reward), or log more rounds."
        text = f"No policy can be told from another, since {doubt}. {remedy}"
        yield Alert("constant_reward", text, doubt, remedy)


def _lacks_support(figures: Diagnostics) -> bool:
    """Whether so much is unsupported that it casts doubt. With no weight, `_mean_weight` does."""
    return figures.unsupported_mass > MAX_UNSUPPORTED_MASS and figures.mean_weight > 0


def _unsupported(figures: Diagnostics) -> Iterator[Alert]:
    unsupported = figures.unsupported_mass
    if unsupported > NOTED_UNSUPPORTED_MASS:
        doubt = f"the log says nothing of {unsupported:.0%} of what it would show"
        yield Alert(
            "unsupported",
            f"{unsupported:.1%} of what the policy shows is unsupported: the logging "
            "policy never shows it, or even an item like it. No amount of data shows its reward, "
            "so the estimate is biased. Log with more exploration.",
            doubt=doubt if _lacks_support(figures) else "",
            remedy="Log with more exploration.",
        )


def _mean_weight(
    figures: Diagnostics, noise: float, given: LoggingInputs, *, needs_weights: bool
) -> Iterator[Alert]:
    """Warn if the mean weight, whose standard error is `noise`, is not near 1."""
    mean = figures.mean_weight
    total = mean + figures.unsupported_mass  # This is 1 on average if the weights are right.
    is_wrong = abs(total - 1) > max(MIN_MEAN_WEIGHT_GAP, 4 * noise)
    is_suspect = abs(mean - 1) > max(MIN_MEAN_WEIGHT_GAP, 3.5 * noise)
    is_far = abs(mean - 1) > MAX_MEAN_WEIGHT_GAP
    error = max(total, 1 / total) - 1 if mean else math.inf
    if given.has_propensities and not given.is_stated and is_wrong and total < 1:
        doubt = f"about {1 - mean:.0%} of its choices could not be shown"
        yield Alert(
            "not_shown",
            f"The mean weight is {mean:.2f}, so {doubt} where it makes them, unless the "
            f"propensities are too high. The log says nothing of such choices. {given.what_to_add}",
            doubt=doubt,
            remedy=given.what_to_add,
            error=error,
        )
    elif is_wrong or ((is_far or is_suspect) and not _lacks_support(figures)):
        doubt = ""
        if not mean:
            doubt = "the log holds no item like those that it shows"
        elif is_wrong or (is_far and needs_weights):
            doubt = f"the weights average {mean:.2f}, and should average 1"
        cause = "The log has missed part of what the policy shows"
        if mean > 1:
            cause = "The policy may have been trained on this log (--trained-until)"
        yield Alert(
            "mean_weight",
            f"The mean weight is {mean:.3g}, and it should be near 1. {cause}, or the log was not "
            f"made as stated. {given.what_to_check}",
            doubt=doubt,
            remedy=given.what_to_check if is_wrong else _LOG_MORE,
            error=error,
        )


def _uneven_weights(figures: Diagnostics, count: int, *, needs_weights: bool) -> Iterator[Alert]:
    size = figures.effective_sample_size
    if size < MIN_EFFECTIVE_SIZE:
        yield Alert(
            "effective_size",
            f"The effective sample size is {size:.0f} of {count:,} rounds, below "
            f"{MIN_EFFECTIVE_SIZE}. A few rounds decide the estimate, so its interval may be too "
            "narrow. Log more rounds, or weight by fewer or coarser features (--features).",
            doubt=f"the log is worth only {size:.0f} rounds of it" if needs_weights else "",
            remedy=_LOG_MORE,
        )
    if figures.tail_index > MAX_TAIL_INDEX and size < min(10 * MIN_EFFECTIVE_SIZE, count / 100):
        yield Alert(
            "heavy_tail",
            f"The weights have a heavy tail: its index is {figures.tail_index:.2f}, above "
            f"{MAX_TAIL_INDEX}, and the largest weight is {figures.max_weight:,.0f}. Heavier "
            "rounds than any logged are likely to matter. Weight by fewer features (--features), "
            "or evaluate a policy closer to the logging one.",
        )


def _few_rewards(figures: Diagnostics, sums: Sums) -> Iterator[Alert]:
    n_nonzero = figures.n_nonzero_rewards
    if not 0 < n_nonzero < sums.count / 2:
        return
    n_effective = sums.effective_count("weighted size")
    if n_nonzero < MIN_NONZERO_REWARDS * sums.design_effect("reward"):
        opening = f"Only {n_nonzero:,} rewards are non-zero, and after weighting they count as"
    elif n_effective < MIN_EFFECTIVE_REWARDS:
        opening = f"After weighting, the {n_nonzero:,} non-zero rewards count as only"
    else:
        return
    doubt = f"the log has a reward in only {n_nonzero} of its rounds"
    yield Alert(
        "few_rewards",
        f"{opening} {n_effective:.0f}. A few more or fewer would change the estimate a lot. Log "
        "more rounds, or add a more frequent reward (--reward).",
        doubt=doubt if sums.has_few_rewards else "",
        remedy=_LOG_MORE,
    )


def _few_clusters(sums: Sums) -> Iterator[Alert]:
    if sums.moments.groups is not None and sums.moments.n_units < MIN_CLUSTERS:
        yield Alert(
            "few_clusters",
            f"The log has only {sums.moments.n_units} clusters, below {MIN_CLUSTERS}, so the "
            "intervals are rough. Cluster by a column with more values (--cluster).",
        )
