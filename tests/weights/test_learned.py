import numpy as np

from benchmarks.accuracy.harder import LowRankWorld
from obp_mips import MIPS, LearnedWeights
from obp_mips.weights.core.action_vectors import fit_vectors
from tests.reference import value_of, warned


def test_low_rank_rewards_are_learned_without_features():
    world = LowRankWorld(n_actions=200, beta=0.0, noise=1.0, seed=100)
    log, target = world.log(6000, 0)
    q = world.expected_reward(log["context"])
    result = MIPS(weight_model=LearnedWeights()).estimate(**log, action_dist=target)
    # Thirty noisy rounds per action explain about 85% of q, and so of the gain over logging.
    noiseless = np.mean(result.weights * q[np.arange(6000), log["action"]])
    assert 0.8 < noiseless / value_of({"action_dist": target}, q) < 1
    assert warned(result, "learned from the same rewards")


def test_features_carry_over_to_actions_never_logged():
    rng = np.random.default_rng(0)
    features, x = rng.normal(size=(100, 2)), np.c_[np.ones(3000), rng.normal(size=(3000, 3))]
    vectors = (features - features[:50].mean(axis=0)) @ rng.normal(size=(2, 4))
    action = rng.integers(50, size=3000)
    reward = rng.normal((x * vectors[action]).sum(axis=1))
    assert np.abs(fit_vectors(x, action, reward, [features]) - vectors)[50:].mean() < 0.1
