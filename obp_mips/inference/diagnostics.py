"""Signs that an estimate should not be trusted, and the warnings that explain them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np

from ..alerts import Alert
from ..policies.support import MAX_UNSUPPORTED_MASS
from .sums import Sums

MIN_EFFECTIVE_SIZE = 100
MAX_TAIL_INDEX = 0.7
NOTED_UNSUPPORTED_MASS = 0.01
MIN_NONZERO_REWARDS = 100
MIN_EFFECTIVE_REWARDS = 20
MIN_DISTINCT_TAIL_WEIGHTS = 10
MIN_CLUSTERS = 30
MIN_MEAN_WEIGHT_GAP, MAX_MEAN_WEIGHT_GAP = 0.02, 0.25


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
            sums.effective_count("weight"),
            float(sums.heaviest.max()),
            sums.mean("weight"),
            tail_index(sums.heaviest, sums.count),
            unsupported_mass,
            unlogged_action_mass,
            sums.n_nonzero_rewards,
        )

    def __getitem__(self, key: str) -> float:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


def tail_index(heaviest: np.ndarray, count: int) -> float:
    tail = np.sort(heaviest)[::-1][: min(count // 5, int(2 * math.sqrt(count))) + 1]
    logs = np.log(tail[tail > 0])
    steps = np.flatnonzero(np.diff(logs) < -1e-6)
    if len(steps) < MIN_DISTINCT_TAIL_WEIGHTS:
        return 0.0
    # Stop above the last run of ties, which may be a floor far below the tail.
    above = logs[: steps[-1] + 1]
    return float(np.mean(above[:-1] - above[-1]))


def alerts_for(
    figures: Diagnostics, sums: Sums, needs_weights: bool, by_propensity: bool, fit_variance: float
) -> Iterator[Alert]:
    """Unless the interval `needs_weights` that are steady, their noise withholds no verdict.

    Weights that were fitted on a sample add `fit_variance` to their mean, however long the log.
    """
    count, size, mean = sums.count, figures.effective_sample_size, figures.mean_weight
    if (low := sums.reward_range[0]) == sums.reward_range[1]:
        doubt = f"every logged reward is {low:g}"
        text = f"No policy can be told from another, since {doubt}. Check the column (--reward)"
        yield Alert("constant_reward", f"{text}, or log more rounds.", doubt)
    if (unsupported := figures.unsupported_mass) > NOTED_UNSUPPORTED_MASS:
        doubt = f"the log says nothing of {unsupported:.0%} of what it would show"
        yield Alert(
            "unsupported",
            f"{unsupported:.1%} of what the policy shows is unsupported: the logging "
            "policy never shows it, or even an item like it. No amount of data shows its reward, "
            "so the estimate is biased. Log with more exploration.",
            doubt if unsupported > MAX_UNSUPPORTED_MASS and mean > 0 else "",
        )
    noise = math.sqrt(sums.std_error({"weight": 1}) ** 2 + fit_variance)
    is_far = abs(mean - 1) > MAX_MEAN_WEIGHT_GAP
    is_wrong = abs(mean + unsupported - 1) > max(MIN_MEAN_WEIGHT_GAP, 4 * noise)
    is_explained = unsupported > MAX_UNSUPPORTED_MASS and mean > 0
    if by_propensity and is_wrong and mean + unsupported < 1:
        share = f"{1 - mean:.0%} of its choices could not be shown"
        yield Alert(
            "not_shown",
            f"The mean weight is {mean:.2f}, so about {share} where it makes them, unless the "
            "propensities are too high, as are those given the slots above. The log says nothing "
            "of such choices. Unless you have, give the items that production chose among "
            "(--pool), and the candidate will choose among them too. If only some slots explore, "
            "give the lists as well (--request, --position).",
            f"about {share}",
        )
    elif is_wrong or (
        not is_explained and (is_far or abs(mean - 1) > max(MIN_MEAN_WEIGHT_GAP, 3.5 * noise))
    ):
        doubt = f"the weights average {mean:.2f}, and should average 1"
        doubt = doubt if is_wrong or (is_far and needs_weights) else ""
        yield Alert(
            "mean_weight",
            f"The mean weight is {mean:.3g}, and it should be near 1. The log has "
            "missed part of what the policy shows, or the logging policy is not as stated. Check "
            "it (--logging, --propensity), and prefer a self-normalized estimator (--estimators).",
            doubt if mean else "the log holds no item like those that it shows",
        )
    if size < MIN_EFFECTIVE_SIZE:
        yield Alert(
            "effective_size",
            f"The effective sample size is {size:.0f} of {count:,} rounds, below "
            f"{MIN_EFFECTIVE_SIZE}. A few rounds decide the estimate, so its interval may be too "
            "narrow. Log more rounds, or weight by fewer or coarser features (--features).",
            f"the log is worth only {size:.0f} rounds of it" if needs_weights else "",
        )
    if figures.tail_index > MAX_TAIL_INDEX and size < min(10 * MIN_EFFECTIVE_SIZE, count / 100):
        yield Alert(
            "heavy_tail",
            f"The weights have a heavy tail: its index is {figures.tail_index:.2f}, above "
            f"{MAX_TAIL_INDEX}, and the largest weight is {figures.max_weight:,.0f}. Heavier "
            "rounds than any logged are likely to matter. Weight by fewer features (--features), "
            "or evaluate a policy closer to the logging one.",
        )
    nonzero, carrying = figures.n_nonzero_rewards, sums.effective_count("weighted size")
    are_few = nonzero < MIN_NONZERO_REWARDS * sums.design_effect("reward")
    if 0 < nonzero < count / 2 and (are_few or carrying < MIN_EFFECTIVE_REWARDS):
        few = f"Only {nonzero:,} rewards are non-zero, and after weighting they count as"
        few = few if are_few else f"After weighting, the {nonzero:,} non-zero rewards count as only"
        yield Alert(
            "few_rewards",
            f"{few} {carrying:.0f}. A few more or fewer would change the estimate a lot. Log more "
            "rounds, or add a more frequent reward (--reward).",
            f"the log has a reward in only {nonzero} of its rounds" * sums.has_a_handful,
        )
    if sums.moments.groups is not None and sums.moments.n_units < MIN_CLUSTERS:
        yield Alert(
            "few_clusters",
            f"The log has only {sums.moments.n_units} clusters, below {MIN_CLUSTERS}, so the "
            "intervals are rough. Cluster by a column with more values (--cluster).",
        )
