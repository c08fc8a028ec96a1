"""Does the log agree with what was stated of the policy that made it?"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from ..alerts import Alert
from ..log import Log, Survey
from ..policies import PolicyRows

LEVEL = 1e-6
# A gap that is certain but smaller than this share of the rounds biases nothing that matters.
MIN_RELATIVE_GAP = 0.02
PROPENSITY_TOLERANCE = 0.02
N_COMPARED_GROUPS = 256
_REMEDY = (
    "Every estimate rests on it. Correct it (--logging, --logging-top-k, --logging-epsilon, "
    "--logging-skip, or `valid_from` if it was retrained), or "
    "leave it out and give only the propensities (--propensity)."
)
CONTRADICTED = "the log contradicts what was stated of the logging policy"


def _contradiction(text: str) -> Alert:
    return Alert("logging_mismatch", text, CONTRADICTED)


def misstated(seen: str) -> Alert:
    return _contradiction(
        f"The logged items do not match the stated logging policy: {seen}. {_REMEDY}"
    )


def count_mismatches(log: Log, logging: PolicyRows) -> int:
    if log.pscore is None:
        return 0
    return int((np.abs(log.pscore - logging.logged) > PROPENSITY_TOLERANCE * logging.logged).sum())


def policy_alerts(
    survey: Survey,
    on_sample: PolicyRows,
    expected: np.ndarray,
    n_mismatches: int,
    label: Callable[[int], object],
) -> Iterator[Alert]:
    """`expected` is each action's probability, summed over the whole log."""
    counts = survey.counts
    if n_mismatches:
        yield _contradiction(
            f"In {n_mismatches:,} of {survey.n_rounds:,} rounds, the propensity differs by over "
            f"{PROPENSITY_TOLERANCE:.0%} from the stated logging policy. {_REMEDY}"
        )
    # Pearson's statistic, tempered so that it holds for items expected far less than once.
    share = expected / (expected + 1)
    excess = ((np.square(counts - expected) - counts) / (expected + 1)).sum()
    squares = np.square(share).sum()
    if (
        excess > MIN_RELATIVE_GAP**2 * (expected * share).sum()
        and _p_value(excess / np.sqrt(2 * squares + 1), max(1.0, squares)) < LEVEL
        and (survey.sample.group is None or _clusters_agree(survey, on_sample, expected))
    ):
        worst = int(np.argmax(np.square(counts - expected) / (expected + 1)))
        yield _contradiction(
            f"The logged items do not match the stated logging policy: item {label(worst)!r} was "
            f"shown {counts[worst]:,} times, where {expected[worst]:,.1f} were expected. {_REMEDY}"
        )


def _clusters_agree(survey: Survey, logging: PolicyRows, expected: np.ndarray) -> bool:
    """Whether different clusters depart from the policy in the same way, as chance would not.

    Each round's action is set against a fresh draw from the policy. If the policy is right, the
    products of two groups' departures average zero, whatever goes on within a cluster.
    """
    log = survey.sample
    assert log.group is not None
    drawn = logging.sample(log.uniforms(0, "logging")[:, None])[:, 0]
    actions, group = np.append(log.action, drawn), np.tile(log.group % N_COMPARED_GROUPS, 2)
    scale = (expected[actions] * len(log) / survey.n_rounds + 1) ** -0.5
    departures = sparse.csr_matrix((np.repeat([1, -1], len(log)) * scale, (group, actions)))
    products = (departures @ departures.T).toarray()
    np.fill_diagonal(products, 0)
    second, third = np.square(products).sum(), (products @ products * products).sum()
    if second == 0:
        return False
    # A chi-squared of the same skew (Pearson, 1959).
    freedom = min(1e6, second**3 / max(third, 1e-100) ** 2)
    return _p_value(products.sum() / np.sqrt(2 * second), max(1.0, freedom)) < 100 * LEVEL


def _p_value(z: float, freedom: float) -> float:
    return float(chdtrc(freedom, max(0.0, freedom + z * np.sqrt(2 * freedom))))


def propensity_alerts(survey: Survey) -> Iterator[Alert]:
    """The mean of 1 / pscore is the number of actions that a round can show. Check that it is."""
    if survey.propensities is None:
        return
    inverse, counts = survey.propensities.inverse, survey.counts
    implied, noise = float(inverse.mean[0]), 4 * inverse.std_error(np.ones(1))
    n_logged = np.count_nonzero(counts)
    if implied + noise < 0.9 * n_logged or implied - noise > 1.1 * len(counts):
        yield _contradiction(
            f"The propensities imply that a round can show about {implied:,.0f} items, but "
            f"{n_logged:,} of {len(counts):,} were logged. Either they are wrong, or some items "
            "are never shown in some rounds. Both bias the estimate. Check them (--propensity), or "
            "give the whole logging policy (--logging)."
        )
