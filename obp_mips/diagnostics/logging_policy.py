"""Does the log agree with what was stated of the policy that made it?"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from ..alerts import Alert
from ..log import Log, Summary
from ..policies import PolicyRows
from ..validation import PROPENSITY_TOLERANCE

LEVEL = 1e-6
# A gap that is certain but smaller than this share of the rounds biases nothing that matters.
MIN_RELATIVE_GAP = 0.02
N_COMPARED_GROUPS = 256
_REMEDY = (
    "Correct what was stated of the logging policy (--logging, --logging-top-k, --logging-epsilon, "
    "--logging-skip, or `valid_from` if it was retrained), or give each item's propensity alone "
    "(--propensity)."
)
CONTRADICTED = "the log contradicts what was stated of the logging policy"


def _contradiction(text: str, remedy: str = _REMEDY) -> Alert:
    return Alert("logging_mismatch", f"{text} {remedy}", CONTRADICTED, remedy)


def sized(alert: Alert, size: float) -> Alert:
    """Add the size of the misfit to an alert, if it is below 1 and so bounds the error."""
    if not size < 1:
        return alert
    text = alert.text.removesuffix(alert.remedy)
    text += f"The real propensities are about {size:.0%} off. {alert.remedy}"
    doubt = f"{CONTRADICTED}, by about {size:.0%}"
    return alert._replace(text=text, doubt=doubt, error=size)


def misstated(evidence: str) -> Alert:
    return _contradiction(f"The logged items do not match the stated logging policy. {evidence}")


def count_mismatches(log: Log, logging: PolicyRows) -> int:
    if log.pscore is None:
        return 0
    differs = np.abs(log.pscore - logging.logged) > PROPENSITY_TOLERANCE * logging.logged
    return int(log.counts @ differs)


def policy_alerts(
    summary: Summary,
    on_sample: PolicyRows,
    expected: np.ndarray,
    n_mismatches: int,
    label: Callable[[int], object],
) -> Iterator[Alert]:
    """Warn if the propensities or the items' counts contradict the stated policy.

    `expected` is each action's probability, summed over the whole log.
    """
    counts = summary.counts
    if n_mismatches:
        yield _contradiction(
            f"In {n_mismatches:,} of {summary.n_rounds:,} rounds, the propensity differs by over "
            f"{PROPENSITY_TOLERANCE:.0%} from the stated logging policy.",
            "Correct what was stated of the logging policy (--logging), or give the propensities "
            "alone (--propensity).",
        )
    if items_differ(summary, on_sample, expected):
        worst = int(np.argmax(np.square(counts - expected) / (expected + 1)))
        yield _contradiction(
            f"The logged items do not match the stated logging policy: item {label(worst)!r} was "
            f"shown {counts[worst]:,.0f} times, where {expected[worst]:,.1f} were expected."
        )


def pearson(
    counts: np.ndarray, expected: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess of Pearson's statistic in each group of cells, and its p-value.

    It is tempered so that it holds for items expected far less than once. The p-value is 1 where
    the gap is too small to matter.
    """
    share = expected / (expected + 1)
    excess = np.bincount(group, (np.square(counts - expected) - counts) / (expected + 1))
    squares = np.bincount(group, np.square(share))
    size = np.bincount(group, expected * share)
    p_value = _p_value(excess / np.sqrt(2 * squares + 1), np.maximum(1.0, squares))
    return excess, np.where(excess > MIN_RELATIVE_GAP**2 * size, p_value, 1.0)


def items_differ(summary: Summary, on_sample: PolicyRows, expected: np.ndarray) -> bool:
    """Whether the items' counts are further from those `expected` than chance explains."""
    one_group = np.zeros(len(expected), int)
    _, p_value = pearson(summary.counts / summary.thinning, expected / summary.thinning, one_group)
    if p_value[0] >= LEVEL:
        return False
    return summary.sample.group is None or _clusters_agree(summary, on_sample, expected)


def _clusters_agree(summary: Summary, logging: PolicyRows, expected: np.ndarray) -> bool:
    """Whether different clusters depart from the policy in the same way, as chance would not.

    Each round's action is set against a fresh draw from the policy. If the policy is right, the
    products of two groups' departures average zero, whatever goes on within a cluster.
    """
    log = summary.sample
    assert log.group is not None
    drawn = logging.sample(log.uniforms(0, "logging")[:, None])[:, 0]
    actions = np.append(log.action, drawn)
    group = np.tile(log.group % N_COMPARED_GROUPS, 2)
    scale = (expected[actions] * len(log) / summary.n_rounds + 1) ** -0.5
    departures = sparse.csr_matrix((np.repeat([1, -1], len(log)) * scale, (group, actions)))
    products = (departures @ departures.T).toarray()
    np.fill_diagonal(products, 0)
    second = np.square(products).sum()
    third = (products @ products * products).sum()
    if second == 0:
        return False
    # A chi-squared of the same skew (Pearson, 1959).
    freedom = min(1e6, second**3 / max(third, 1e-100) ** 2)
    return bool(_p_value(products.sum() / np.sqrt(2 * second), max(1.0, freedom)) < 100 * LEVEL)


def _p_value(z: np.ndarray, freedom: np.ndarray | float) -> np.ndarray:
    return chdtrc(freedom, np.maximum(0.0, freedom + z * np.sqrt(2 * freedom)))


def uneven_propensities(
    summary: Summary, size: float, label: Callable[[int], object]
) -> Iterator[Alert]:
    """Name the worst item, if the `size` of `Misfit.of_propensities` matters."""
    if summary.propensities is not None and size > MIN_RELATIVE_GAP:
        excess = summary.propensities.inverse_sums - summary.n_rounds
        worst = int(np.argmax(excess - 3 * np.sqrt(summary.propensities.square_sums)))
        yield _contradiction(
            f"The logged items do not match their propensities: by those, item {label(worst)!r} "
            f"was shown {excess[worst] / summary.n_rounds:.0%} more often than it could have been.",
            "Check the propensities (--propensity), and that no rows were dropped or doubled.",
        )


def propensity_alerts(summary: Summary) -> Iterator[Alert]:
    """Warn if the mean of 1 / propensity, which counts the items on offer, exceeds all items."""
    n_items = len(summary.counts)
    if summary.propensities is not None and summary.shown_in_a_round[0] > 1.1 * n_items:
        n_shown = np.mean(summary.shown_in_a_round)
        alert = _contradiction(
            f"The propensities imply that a round can show about {n_shown:,.0f} items, but there "
            f"are only {n_items:,}. So they are too low, which biases the estimate.",
            "Check them (--propensity), or give the whole logging policy (--logging).",
        )
        yield sized(alert, float(n_shown / n_items - 1))
