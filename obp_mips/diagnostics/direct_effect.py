"""Does the action still predict the reward, given the context and the embedding?

MIPS assumes that it does not. If so, then for any probe g(x, a), the departure of g from its mean
under pi_0(a|x, e) is uncorrelated with any residual of the reward, whatever the reward model.
That mean takes a pass over the logging policy, so a probe gets it only after a cheap screen that
trusts the reward model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..alerts import Alert
from ..intervals.interval import Interval
from ..intervals.sums import Sums
from ..numerics.sampling import sample
from ..numerics.whitening import Whitener
from ..policies.base import Values
from ..weights.core.weighting import BayesWeighting
from .weights import MAX_MEAN_WEIGHT_GAP

SCREEN_Z = 3.0
CONFIRM_Z = 2.5
MAX_DENSE_ELEMENTS = 2e8
MAX_PROBED_COMPONENTS = 32
MIN_IPS_EFFECTIVE_SIZE = 30
_DOUBT = (
    "items differ in ways that their features miss, and IPS cannot confirm the lift",
    "Add the features that explain it (--features), or use the adaptive estimator (--estimators).",
)


@dataclass(frozen=True)
class _Probe:
    """A function of the context and the action: at the logged actions, and at all of them."""

    name: str
    screen_z: float
    rows: np.ndarray  # The positions, among the checked rounds, that may confirm it.
    logged: np.ndarray
    values: Values


def ips_alerts(sums: Sums, ips: Interval, estimate: Interval) -> Iterator[Alert]:
    """Warn if IPS contradicts the estimate, where the log holds enough of the very items shown."""
    is_sound = (
        abs(sums.mean("weight") - 1) <= MAX_MEAN_WEIGHT_GAP
        and sums.effective_count("weight") >= MIN_IPS_EFFECTIVE_SIZE
    )
    distance = max(estimate.lower - ips.upper, ips.lower - estimate.upper)
    if is_sound and distance > 1e-9 * abs(ips.value):
        yield Alert(
            "direct_effect",
            f"Weighted by item, IPS gives {ips.value:.4g}, and its interval does not meet that of "
            f"the estimate, {estimate.value:.4g}. The items shown differ from others with the "
            "same features: a direct effect. Add the features that explain it (--features), or "
            "trust IPS here.",
            *_DOUBT,
        )


def alerts_for(bayes: BayesWeighting, residual: np.ndarray, thorough: bool) -> Iterator[Alert]:
    """Warn of the first probe that passes the screen and is then confirmed.

    `residual` is at the log's `bounded_rows`. `thorough` adds a probe that costs a pass.
    """
    log = bayes.pair.log
    rounds = np.arange(len(log))[log.bounded_rows]
    for probe in _probes(bayes, rounds, residual - residual.mean(), thorough=thorough):
        if abs(probe.screen_z) < SCREEN_Z:
            continue
        rows = probe.rows
        expected = bayes.posterior_mean(probe.values, bayes.logged(rounds[rows]))
        departure = probe.logged[rows] - expected
        departure[np.abs(departure) < 1e-5 * np.abs(probe.logged).max()] = 0  # Rounding error.
        products = departure * residual[rows]
        if log.group is not None:
            products = np.bincount(log.group[rounds[rows]], products)
        z = _z(products) * np.sign(probe.screen_z)
        if z > CONFIRM_Z:
            yield Alert(
                "direct_effect",
                f"The item still predicts the reward given the context and its features: "
                f"{probe.name} does, with z = {z:.1f}. This direct effect biases the estimate, "
                "and the interval does not allow for it. Add the features that explain it "
                "(--features), or use the adaptive estimator (--estimators).",
                *_DOUBT,
            )
            return


def _probes(
    bayes: BayesWeighting, rounds: np.ndarray, residual: np.ndarray, *, thorough: bool
) -> Iterator[_Probe]:
    pair = bayes.pair
    log = pair.log
    action = log.action[rounds]
    all_rows = np.arange(len(rounds))
    # A probe that depends on the round takes rounds x actions, so a sample confirms it.
    sampled = sample(rounds, int(MAX_DENSE_ELEMENTS // log.n_actions) + 1)

    def screen(logged: np.ndarray) -> float:
        return _z((logged - logged.mean()) * residual) if np.ptp(logged) > 1e-6 else 0.0

    name = "its logging probability"
    logged = np.log(pair.logging.logged[rounds])
    if (shared := pair.logging.single) is not None:
        yield _Probe(name, screen(logged), all_rows, logged, _log(shared))
    else:
        yield _Probe(name, screen(logged), sampled, logged, lambda _, probs: _log(probs))

    name = "the target policy's liking for it"
    root_mass = np.sqrt(pair.target.mass)
    yield _Probe(name, screen(root_mass[action]), all_rows, root_mass[action], root_mass)

    agreement = _agreement_z(action, residual)
    if agreement >= SCREEN_Z:
        name = "its mean reward in other rounds"
        half = log.uniforms(bayes.draws.seed, "halves", by_cluster=True)[rounds] < 0.5
        counts = np.bincount(action[half], minlength=log.n_actions)
        means = np.bincount(action[half], residual[half], log.n_actions) / (counts + 10)
        yield _Probe(name, agreement, all_rows[~half], means[action], means)

    if not thorough:
        return
    x = log.covariates(rounds)
    if x.shape[1]:
        name = "how well the context matches those in which the target policy shows it"
        x = Whitener.fit(x).keeping(slice(MAX_PROBED_COMPONENTS))(x)
        sums = pair.target.take(rounds[sampled]).spread(x[sampled])
        mean_context = sums[:, 1:] / (sums[:, :1] + 1)
        logged = np.einsum("ip,ip->i", x[:, 1:], mean_context[action])
        yield _Probe(
            name, screen(logged), sampled, logged, lambda r, _: x[sampled[r], 1:] @ mean_context.T
        )


def _agreement_z(action: np.ndarray, residual: np.ndarray) -> float:
    """Return how clearly residuals agree over pairs of rounds with one action. They should not."""
    square = np.square(residual)
    first, second, fourth = (np.bincount(action, v) for v in (residual, square, square * square))
    spread = np.sqrt(max(2 * (second**2 - fourth).sum(), 1e-300))
    return max(0.0, (first**2 - second).sum() / spread)


def _log(probs: np.ndarray) -> np.ndarray:
    return np.log(probs, out=np.zeros(probs.shape), where=probs > 0)


def _z(products: np.ndarray) -> float:
    squares = np.square(products).sum()
    return float(products.sum() / np.sqrt(squares)) if squares > 0 else 0.0
