"""Single rounds that are too extreme to be believed."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..alerts import Alert
from ..log import Summary
from ..validation import MAX_MAGNITUDE

MIN_CHANCE = 1e-3
MAX_REWARD_RATIO = 1000


def check_scale(summary: Summary, place: Callable[[int], str]) -> None:
    """Refuse rewards that are all too small to compute with. `place` says where a round is."""
    largest, number = summary.largest[summary.reward]
    if 0 < abs(largest) < 1 / MAX_MAGNITUDE:
        raise ValueError(
            f"Some reward must be at least {1 / MAX_MAGNITUDE:g} in size, or all be 0, but the "
            f"largest is {largest:.3g}, in {place(number)}. Change their unit"
        )


def alerts_for(summary: Summary, place: Callable[[int], str]) -> Iterator[Alert]:
    if summary.propensities is not None:
        lowest, number = summary.propensities.lowest
        # No policy gives the log more than this chance of showing something so unlikely.
        if lowest * len(summary.counts) * summary.n_rounds < MIN_CHANCE:
            yield Alert(
                "extreme_propensity",
                f"The propensity in {place(number)} is {lowest:.3g}, too small for a log of this "
                "size to hold by chance. One such round can decide the estimate. Check that it is "
                "not an underflow or a placeholder (--propensity).",
            )
    largest, number = summary.largest[summary.reward]
    sample = summary.sample
    sizes = np.abs(sample.reward[sample.reward != 0])
    sizes = sizes[sizes < abs(largest)]
    # Several rounds may share a placeholder. It is extreme if it outweighs all others' rewards.
    rest = sizes.sum() * summary.n_rounds / len(sample)
    if len(sizes) and abs(largest) > max(MAX_REWARD_RATIO * np.median(sizes), rest / 2):
        yield Alert(
            "extreme_reward",
            f"The reward in {place(number)} is {largest:.3g}, against a usual size of "
            f"{np.median(sizes):.3g}. It alone can decide the estimate. Check that it is not a "
            "placeholder or in another unit, or cap the rewards (--reward).",
        )
