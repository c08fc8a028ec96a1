import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import obp_mips as om
from obp_mips.engine.protocol import Conclusion
from obp_mips.intervals.interval import Interval, weighted_interval
from obp_mips.intervals.sums import Terms


def bounds(weight, reward, self_normalized=False):
    return weighted_interval(Terms({"weight": weight}, reward).sums(), self_normalized, 0.05)


@given(seed=st.integers(0, 10**6), cut=st.integers(1, 39_999))
def test_sums_merge(seed, cut):
    rng = np.random.default_rng(seed)
    weight, reward = rng.pareto(2, 40_000).round(1), rng.normal(1e6, 1, 40_000)
    first, second = (
        Terms({"weight": weight[r]}, reward[r]) for r in np.split(range(40_000), [cut])
    )
    merged = first.sums() + second.sums()
    assert sorted(merged.heaviest) == sorted(weight)[-1000:]
    point = weighted_interval(merged, False, 0.05)
    assert point.value == pytest.approx(np.mean(weight * reward))
    assert point.std_error == pytest.approx(np.std(weight * reward, ddof=1) / 200)


@pytest.mark.parametrize("self_normalized", [False, True])
@pytest.mark.parametrize("clicks", [False, True])
def test_coverage_where_a_normal_interval_fails(self_normalized, clicks):
    """Weighting N(0, 1) to N(1.7, 1) has log-normal weights."""
    rng, ours, normal = np.random.default_rng(0), [], []
    for _ in range(400):
        z = rng.normal(size=500)
        reward = (rng.random(500) < 0.02) * 1.0 if clicks else rng.normal(z)
        found = bounds(np.exp(1.7 * z - 1.7**2 / 2), reward, self_normalized)
        truth = 0.02 if clicks else 1.7
        ours.append(found.lower <= truth <= found.upper)
        normal.append(abs(found.value - truth) <= 1.96 * found.std_error)
    assert np.mean(ours) >= 0.9 > np.mean(normal)


def test_light_weights_give_nearly_the_normal_interval():
    found = bounds(np.ones(5000), np.random.default_rng(0).normal(size=5000))
    assert found.upper - found.lower == pytest.approx(2 * 1.96 * found.std_error, rel=0.01)


def test_no_clicks_is_not_certainty():
    found = bounds(np.ones(1000), np.zeros(1000))
    assert (found.lower, found.upper) == pytest.approx((0, 3 / 1000), rel=0.02)


def test_one_round_has_no_interval():
    found = bounds(np.ones(1), np.ones(1))
    assert (found.lower, found.value, found.upper) == (-np.inf, 1, np.inf)


def test_the_interval_after_slope_allows_for_its_bias():
    options = {"reward_type": "continuous", "beta": -1, "n_cat_dim": 12, "n_cat_per_dim": 2}
    world = om.SyntheticEmbeddingDataset(100, 5, **options)
    truth, ours, plain = world.true_policy_value(n_contexts=50_000), [], []
    for _ in range(30):
        log = world.obtain_batch_bandit_feedback(1000)
        log["action_dist"] = om.epsilon_greedy_policy(log["expected_reward"])
        result = om.MIPS(embedding_selection_method="greedy").estimate(**log)
        ours.append(result.lower < truth < result.upper)
        plain.append(abs(result.value - truth) < 1.96 * result.std_error)
    assert np.mean(ours) >= 0.9
    assert np.mean(plain) < 0.5


def test_a_value_within_the_biases_does_not_widen_the_interval():
    centred = Interval(0.5, 0.4, 0.6, 0.05)
    found = Conclusion(0.2, centred, {}, None, biases=(-0.3, 0.1)).interval
    assert (found.value, found.lower, found.upper) == pytest.approx((0.2, 0.1, 0.7))
