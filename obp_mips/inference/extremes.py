"""Single rounds that are too extreme to be believed."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..alerts import Alert
from ..checks import MAX_MAGNITUDE
from ..log import Survey

MIN_CHANCE = 1e-3
MAX_REWARD_RATIO = 1000


def check_scale(survey: Survey, place: Callable[[int], str]) -> None:
    largest, number = survey.largest[survey.reward]
    if 0 < abs(largest) < 1 / MAX_MAGNITUDE:
        raise ValueError(
            f"Some reward must be at least {1 / MAX_MAGNITUDE:g} in size, or all be 0, but the "
            f"largest is {largest:.3g}, in {place(number)}. Change their unit"
        )


def alerts_for(survey: Survey, place: Callable[[int], str]) -> Iterator[Alert]:
    if survey.propensities is not None:
        lowest, number = survey.propensities.lowest
        # No policy gives the log more than this chance of showing something so unlikely.
        if lowest * len(survey.counts) * survey.n_rounds < MIN_CHANCE:
            yield Alert(
                "extreme_propensity",
                f"The propensity in {place(number)} is {lowest:.3g}, too small for a log of this "
                "size to hold by chance. One such round can decide the estimate. Check that it is "
                "not an underflow or a placeholder (--propensity).",
            )
    (largest, number), sample = survey.largest[survey.reward], survey.sample
    sizes = np.abs(sample.reward[sample.reward != 0])
    sizes = sizes[sizes < abs(largest)]
    # Several rounds may share a placeholder. It is extreme if it outweighs all others' rewards.
    rest = sizes.sum() * survey.n_rounds / len(sample)
    if len(sizes) and abs(largest) > max(MAX_REWARD_RATIO * np.median(sizes), rest / 2):
        yield Alert(
            "extreme_reward",
            f"The reward in {place(number)} is {largest:.3g}, against a usual size of "
            f"{np.median(sizes):.3g}. It alone can decide the estimate. Check that it is not a "
            "placeholder or in another unit, or cap the rewards (--reward).",
        )
