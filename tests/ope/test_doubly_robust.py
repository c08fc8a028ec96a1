import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import obp_mips as om
from obp_mips import MarginalizedDoublyRobust as MDR
from tests.reference import paper_log, random_log, value_of, without


def by_function(log):
    table = log["p_e_a"]
    return {**log, "p_e_a": lambda x, e: table[:, e, np.arange(3)].transpose(1, 0, 2)}


SOURCES = {"known": dict, "fitted": lambda log: without(log, "p_e_a"), "function": by_function}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("cls", [MDR, om.OffCEM])
def test_a_right_model_recovers_a_noiseless_world(cls, source):
    log, truth = paper_log(reward_std=0.0, n=4000, n_actions=10)
    result = cls().estimate(**SOURCES[source](log))
    assert result.value == pytest.approx(truth, abs=0.01 if source == "known" else 0.08)
    assert abs(log["reward"].mean() - truth) > 1


def test_a_constant_model_gives_self_normalized_mips():
    log, _ = paper_log()
    model = DummyRegressor(strategy="constant", constant=7)
    expected = om.SelfNormalizedMIPS().estimate(**log).value
    assert MDR(reward_model=model).estimate(**log).value == pytest.approx(expected)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("cls", [MDR, om.OffCEM])
@pytest.mark.parametrize("scale", [1, -1])
def test_given_predictions_add_no_bias_with_stochastic_embeddings(cls, source, scale):
    """Subtracting q(x, a) itself would count the gain of the embedding twice."""
    log, truth = paper_log(n=8000, n_actions=20, reward_std=0.5)
    q = scale * log["expected_reward"][:, :, None]
    result = cls().estimate(**SOURCES[source](log), estimated_rewards_by_reg_model=q)
    weights, at_logged = result.weights, q[np.arange(8000), log["action"], 0]
    naive = value_of(log, q[:, :, 0]) + np.average(log["reward"] - at_logged, weights=weights)
    assert abs(result.value - truth) < 3 * result.std_error < abs(naive - truth)


@pytest.fixture
def direct_effect():
    """Two clusters of four actions, which differ within a cluster."""
    log = without(random_log(n=6000), "p_e_a")
    log["action_embed"] = (log["action"] // 4)[:, None]
    log["action_dist"][:] = np.eye(8)[3, :, None]
    q = np.arange(8) % 4 + log["context"][:, [0]]
    log["reward"] = q[np.arange(6000), log["action"]]
    return log, q


def test_offcem_needs_only_the_differences_within_a_cluster(direct_effect):
    log, q = direct_effect
    locally_right = (q + 10 * (np.arange(8) // 4))[:, :, None]
    result = om.OffCEM().estimate(**log, estimated_rewards_by_reg_model=locally_right)
    assert result.value == pytest.approx(value_of(log, q))


def test_offcem_learns_a_direct_effect_that_biases_mdr(direct_effect):
    log, q = direct_effect
    assert om.OffCEM().estimate(**log).value == pytest.approx(value_of(log, q), abs=0.05)
    assert MDR().estimate(**log).value < value_of(log, q) - 1


def test_a_model_that_memorizes_is_cross_fitted():
    log, _ = paper_log(n=1000)
    log["reward"] = np.random.default_rng(0).normal(size=1000)
    result = MDR(reward_model=KNeighborsRegressor(1)).estimate(**log)
    assert result.std_error > om.SelfNormalizedMIPS().estimate(**log).std_error


def test_actions_never_logged_do_not_drag_the_estimate():
    errors = []
    for seed in range(6):
        log, truth = paper_log(seed, n=1200, n_actions=1000, beta=0, reward_std=0.1)
        result = MDR().estimate(**without(log, "p_e_a"))
        errors.append((result.value - truth) / (truth - log["reward"].mean()))
        assert result.diagnostics.unlogged_action_mass > 0.02
    assert abs(np.mean(errors)) < 0.12


@pytest.mark.parametrize("model", [None, LogisticRegression()])
def test_binary_rewards(model):
    log, truth = paper_log(reward_type="binary")
    result = MDR(reward_model=model).estimate(**log)
    assert result.lower < truth < result.upper < result.lower + 0.15


def test_invalid_reward_models_and_predictions():
    log = random_log()
    with pytest.raises(ValueError, match="`reward_model` must be a scikit-learn model"):
        MDR(reward_model="forest")
    with pytest.raises(ValueError, match="`reward` must be 0 or 1"):
        MDR(reward_model=LogisticRegression()).estimate(**log)
    predictions = np.zeros((200, 8, 1))
    predictions[4, 2] = np.nan
    with pytest.raises(ValueError, match=r"`estimated_rewards_by_reg_model` must be finite.*row 4"):
        MDR().estimate(**log, estimated_rewards_by_reg_model=predictions)
