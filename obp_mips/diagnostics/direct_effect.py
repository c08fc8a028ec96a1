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
    rounds: np.ndarray  # The positions, among the checked rounds, that may confirm it.
    logged: np.ndarray
    values: Values


def ips_alerts(sums: Sums, ips: Interval, found: Interval) -> Iterator[Alert]:
    """Where the log holds enough of the very actions shown, IPS checks the embedding."""
    is_sound = abs(sums.mean("weight") - 1) <= MAX_MEAN_WEIGHT_GAP
    is_sound &= sums.effective_count("weight") >= MIN_IPS_EFFECTIVE_SIZE
    if is_sound and max(found.lower - ips.upper, ips.lower - found.upper) > 1e-9 * abs(ips.value):
        yield Alert(
            "direct_effect",
            f"Weighted by item, IPS gives {ips.value:.4g}, and its interval does not meet that of "
            f"the estimate, {found.value:.4g}. The items shown differ from others with the same "
            "features: a direct effect. Add the features that explain it (--features), or trust "
            "IPS here.",
            *_DOUBT,
        )


def alerts_for(bayes: BayesWeighting, residual: np.ndarray, thorough: bool) -> Iterator[Alert]:
    """`residual` is at the log's `bounded_rows`. `thorough` adds a probe that costs a pass."""
    log = bayes.pair.log
    rounds = np.arange(len(log))[log.bounded_rows]
    for probe in _probes(bayes, rounds, residual - residual.mean(), thorough):
        if abs(probe.screen_z) < SCREEN_Z:
            continue
        part = probe.rounds
        expected = bayes.posterior_mean(probe.values, bayes.logged(rounds[part]))
        departure = probe.logged[part] - expected
        departure[np.abs(departure) < 1e-5 * np.abs(probe.logged).max()] = 0  # Rounding error.
        products = departure * residual[part]
        z = _z(products if log.group is None else np.bincount(log.group[rounds[part]], products))
        z *= np.sign(probe.screen_z)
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
    bayes: BayesWeighting, rounds: np.ndarray, residual: np.ndarray, thorough: bool
) -> Iterator[_Probe]:
    pair = bayes.pair
    log, action = pair.log, pair.log.action[rounds]
    everyone = np.arange(len(rounds))
    few = sample(rounds, int(MAX_DENSE_ELEMENTS // log.n_actions) + 1)

    def screen(logged: np.ndarray) -> float:
        return _z((logged - logged.mean()) * residual) if np.ptp(logged) > 1e-6 else 0.0

    logged = np.log(pair.logging.logged[rounds])
    name, shared = "its logging probability", pair.logging.single
    if shared is not None:
        yield _Probe(name, screen(logged), everyone, logged, _log(shared))
    else:
        yield _Probe(name, screen(logged), few, logged, lambda _, probs: _log(probs))

    favour = np.sqrt(pair.target.mass)
    name = "the target policy's liking for it"
    yield _Probe(name, screen(favour[action]), everyone, favour[action], favour)

    # Over pairs of rounds with the same action, residuals should not agree.
    square = np.square(residual)
    first, second, fourth = (np.bincount(action, v) for v in (residual, square, square * square))
    spread = np.sqrt(max(2 * (second**2 - fourth).sum(), 1e-300))
    agreement = max(0.0, (first**2 - second).sum() / spread)
    if agreement >= SCREEN_Z:
        half = log.uniforms(bayes.draws.seed, "halves", by_cluster=True)[rounds] < 0.5
        counts = np.bincount(action[half], minlength=log.n_actions)
        means = np.bincount(action[half], residual[half], log.n_actions) / (counts + 10)
        yield _Probe(
            "its mean reward in other rounds", agreement, everyone[~half], means[action], means
        )

    if thorough and (x := log.covariates(rounds)).shape[1]:
        x = Whitener.fit(x).keeping(slice(MAX_PROBED_COMPONENTS))(x)
        sums = pair.target.take(rounds[few]).spread(x[few])
        mean_context = sums[:, 1:] / (sums[:, :1] + 1)
        logged = np.einsum("ip,ip->i", x[:, 1:], mean_context[action])
        name = "how well the context matches those in which the target policy shows it"
        yield _Probe(name, screen(logged), few, logged, lambda r, _: x[few[r], 1:] @ mean_context.T)


def _log(probs: np.ndarray) -> np.ndarray:
    return np.log(probs, out=np.zeros(probs.shape), where=probs > 0)


def _z(products: np.ndarray) -> float:
    squares = np.square(products).sum()
    return float(products.sum() / np.sqrt(squares)) if squares > 0 else 0.0
