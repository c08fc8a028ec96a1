"""What was assumed of the logging policy, and whether the log agrees."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from .rounds import Layout
from .scoring import PROPENSITY_TOLERANCE

LEVEL = 1e-6
# A gap that is certain but smaller than this share of the rounds biases nothing that matters.
MIN_RELATIVE_GAP = 0.02


def assumptions(layout: Layout) -> Iterator[str]:
    if layout.logging is not None:
        keys = " and ".join(layout.logging.key_names)
        if layout.logging.name == "uniform":
            policy = f"showed each of the {len(layout.items):,} items equally often"
        else:
            policy = f"followed {layout.logging.name}" + (f", by {keys}" if keys else "")
        against = "logged items and propensities" if layout.propensity else "logged items"
        yield f"The logging policy {policy}. This was checked against the {against}."
    elif layout.propensity is not None:
        yield (
            f"Column {layout.propensity!r} is the probability with which each item was shown, and "
            "any item in the log could have been shown in any round."
        )
    else:
        yield unknown_logging(layout)
    yield "An item affects the reward only through its features. IPS does not assume this."
    unit = f"Rounds with different {layout.cluster!r}" if layout.cluster else "Rounds"
    remedy = "" if layout.cluster else " If users repeat, name their column as `cluster`."
    yield f"{unit} are independent.{remedy}"


def unknown_logging(layout: Layout) -> str:
    seen = (
        f"nothing but {', '.join(layout.context)}" if layout.context else "nothing about the round"
    )
    return (
        f"With no logging policy or propensities, the logging policy is assumed to have depended "
        f"on {seen}. If it used anything else that bears on the reward, the estimates are "
        "biased. Give `logging` or `propensity` to drop this assumption."
    )


def contradictions(
    layout: Layout, counts: np.ndarray, expected: np.ndarray, n_mismatches: int
) -> Iterator[str]:
    assert layout.logging is not None
    remedy = "Every estimate rests on it. Correct `logging`, or leave it out and give `propensity`."
    if n_mismatches:
        yield (
            f"In {n_mismatches:,} of {counts.sum():,} rounds, {layout.propensity!r} differs by "
            f"over {PROPENSITY_TOLERANCE:.0%} from the stated logging policy. {remedy}"
        )
    # Pearson's statistic, tempered so that it holds for items expected far less than once.
    share = expected / (expected + 1)
    excess = ((np.square(counts - expected) - counts) / (expected + 1)).sum()
    z = excess / np.sqrt(2 * np.square(share).sum() + 1)
    freedom = max(1.0, np.square(share).sum())
    p_value = chdtrc(freedom, max(0.0, freedom + z * np.sqrt(2 * freedom)))
    if p_value < LEVEL and excess > MIN_RELATIVE_GAP**2 * (expected * share).sum():
        worst = int(np.argmax(np.square(counts - expected) / (expected + 1)))
        yield (
            "The logged items do not match the stated logging policy: item "
            f"{layout.items.ids[worst]!r} was shown {counts[worst]:,} times, where "
            f"{expected[worst]:,.1f} were expected. {remedy}"
        )
