"""Each allowance in docs/reference.md, on a case that goes wrong without it."""

from unittest import mock

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import obp_mips as om
from obp_mips.estimators.doubly_robust import _Corrected
from obp_mips.intervals.sums import Terms
from obp_mips.log import rounds
from tests.reference import paper_log, warned, without


def test_the_shrinkage_by_hand():
    weight, residual = np.array([2.0, 0, 2, 0]), np.array([1.0, -1, 0, 1])
    fitted = np.array([0.0, 10, 20, 30])
    columns = {"weight": weight, "direct": np.full(4, 7.0), "fitted": fitted}
    sums = Terms(columns, fitted + residual).sums()
    added, influence = 0.5 - 0.25, weight * (residual - 0.5) - residual
    kept = added**2 / (added**2 + influence.var(ddof=1) / 4)
    point = _Corrected(None, 0.0, shrinks=True).conclude(sums, 0.05)
    assert (point.centred.value, point.value) == pytest.approx((7.5, 7.25 + kept * added))


def test_only_a_fitted_models_correction_is_shrunk():
    log = paper_log(n=1500, reward_std=1.0)[0]
    fitted = om.MarginalizedDoublyRobust().estimate(**log)
    with mock.patch("obp_mips.estimators.doubly_robust._trust", return_value=0.0):
        plain = om.MarginalizedDoublyRobust().estimate(**log)
    assert (fitted.lower, fitted.upper) == (plain.lower, plain.upper)
    assert 0 < abs(fitted.value - plain.value) < fitted.std_error


def test_the_noise_of_a_fitted_table_is_in_the_standard_error():
    """The target shows one action, whose 40 rounds are all that tell of its embedding."""
    rng, found = np.random.default_rng(0), []
    estimator = om.MarginalizedDoublyRobust(reward_model=LinearRegression())
    policies = {
        "pi_b": om.SharedPolicy(np.full(50, 0.02)),
        "action_dist": om.SharedPolicy(np.eye(50)[0]),
    }
    for _ in range(30):
        embed = rng.integers(2, size=(2000, 1))
        reward, action = rng.normal(embed[:, 0], 0.05), rng.integers(50, size=2000)
        found.append(estimator.estimate(reward, action, embed, **policies))
    assert np.mean([f.std_error for f in found]) == pytest.approx(0.5 / np.sqrt(40), rel=0.15)
    assert np.mean([f.lower < 0.5 < f.upper for f in found]) >= 0.9


def test_the_interval_reaches_to_what_unlogged_actions_may_earn():
    """Half of the target is on a good action that was never logged."""
    rng, action = np.random.default_rng(0), np.arange(4000) % 2
    logging, target = om.SharedPolicy([0.49995, 0.49995, 1e-4]), om.SharedPolicy([0, 0.5, 0.5])
    found = om.MIPS().estimate(rng.normal(action, 0.1), action, action[:, None], logging, target)
    assert found.value == pytest.approx(0.75, abs=0.02)
    assert found.upper > 1 and found.lower > 0.7


def test_balancing_on_a_sample_adds_its_noise(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 1))
    action = (rng.random(5000) < 1 / (1 + np.exp(-x[:, 0]))) * 1
    estimator = om.SelfNormalizedMIPS(weight_model=om.CatalogWeights([[0], [1]]))
    log = {
        "reward": x[:, 0],
        "action": action,
        "context": x,
        "action_dist": om.SharedPolicy([0, 1]),
    }
    whole = estimator.estimate(**log)
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 200)
    part = estimator.estimate(**log)
    assert part.std_error > 2 * whole.std_error and part.lower < 0 < part.upper


@pytest.mark.parametrize("index", [0.4, 1.0])
def test_a_heavy_tail_is_reported(index):
    pscore = 0.5 * np.random.default_rng(0).random(20_000) ** index
    log = {"reward": np.ones(20_000), "action": np.zeros(20_000), "pscore": pscore}
    found = om.IPS().estimate(**log, action_dist=om.SharedPolicy([1, 0]))
    assert warned(found, "heavy tail") == (index == 1)


def test_a_small_but_certain_gap_in_the_mean_weight_is_reported():
    action = np.random.default_rng(0).integers(2, size=20_000)
    log = {"reward": action, "action": action, "action_dist": om.SharedPolicy([0.3, 0.7])}
    for pscore in (0.5, 0.46):
        found = om.IPS().estimate(**log, pscore=np.full(20_000, pscore))
        assert warned(found, "mean weight") == (pscore != 0.5)


def test_rewards_that_weighting_makes_few_are_reported():
    action = np.arange(4000) % 20
    log = {"reward": np.arange(4000) // 20 % 20 == 0, "action": action}
    log["pi_b"] = om.SharedPolicy(np.full(20, 0.05))
    assert not warned(om.IPS().estimate(**log, action_dist=log["pi_b"]), "non-zero")
    found = om.IPS().estimate(**log, action_dist=om.SharedPolicy(np.eye(20)[0]))
    assert warned(found, "the 200 non-zero rewards count as only 10")


@pytest.mark.parametrize(
    "probe", ["its logging probability", "policy's liking", "in other rounds", "context matches"]
)
def test_each_probe_finds_its_own_direct_effect(probe):
    rng, n = np.random.default_rng(0), 6000
    x, own = rng.normal(size=(n, 3)), rng.normal(size=(600, 3))
    flat = om.SharedPolicy(np.full(600, 1 / 600))
    tilted = om.SharedPolicy(np.exp(own[:, 0]) / np.exp(own[:, 0]).sum())
    logging = tilted if "logging" in probe else flat
    target = {"policy's liking": tilted, "context matches": om.SoftmaxPolicy(x, own)}.get(
        probe, flat
    )
    action = rng.choice(600, n, p=logging.probs[0])
    effect = (x * own[action]).sum(axis=1) / 4 if "context" in probe else own[action, 0] / 2
    estimator = om.MarginalizedDoublyRobust(
        reward_model=LinearRegression(), weight_model=om.CatalogWeights(np.arange(600)[:, None] % 2)
    )
    assert warned(estimator.estimate(rng.normal(effect), action, None, logging, target, x), probe)


def test_ips_checks_the_features_on_propensities_alone():
    log = without(paper_log(n=8000, n_actions=20, beta=0.0)[0], "pi_b")
    assert not warned(om.MIPS().estimate(**log), "IPS gives")
    log["reward"] = log["reward"] + 8 * log["action_dist"][np.arange(8000), log["action"], 0]
    assert warned(om.MIPS().estimate(**log), "IPS gives")
