import dataclasses
import pickle

import numpy as np
import pytest
from obp import dataset
from obp.dataset import SyntheticBanditDatasetWithActionEmbeds as Parent

from obp_mips import MIPS, SyntheticEmbeddingDataset, epsilon_greedy_policy


def make(**options):
    defaults = {"n_actions": 12, "dim_context": 3, "reward_type": "continuous", "beta": -0.5}
    return SyntheticEmbeddingDataset(**defaults | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reward_type": "binary"},
        {"n_deficient_actions": 8},
        {"standardize": True},
        {"reward_function": dataset.linear_reward_function},
        {"behavior_policy_function": dataset.linear_behavior_policy},
    ],
)
def test_batches_are_independent_and_share_the_true_value(options):
    world = make(**options)
    assert isinstance(world, dataset.SyntheticBanditDataset)
    truth, batches = world.true_policy_value(0.2), []
    for _ in range(2):
        batches.append(feedback := world.obtain_batch_bandit_feedback(40_000))
        q, target = (
            feedback["expected_reward"],
            epsilon_greedy_policy(feedback["expected_reward"], 0.2),
        )
        values = (q * target[:, :, 0]).sum(axis=1)
        assert abs(values.mean() - truth) < 4.5 * values.std() / 200
        result = MIPS().estimate(**feedback, action_dist=target)
        assert abs(result.value - truth) < 4 * result.std_error
        assert world.calc_expected_reward(feedback["context"][:4]) == pytest.approx(q[:4])
    for key in ("action", "reward"):
        assert abs(np.corrcoef(batches[0][key], batches[1][key])[0, 1]) < 0.02


def test_the_logging_policy_is_a_softmax_over_the_supported_actions():
    feedback = make(n_deficient_actions=5).obtain_batch_bandit_feedback(50)
    pi_b = feedback["pi_b"][:, :, 0]
    scores = np.exp(-0.5 * feedback["expected_reward"]) * (pi_b > 0)
    assert ((pi_b == 0).sum(axis=1) == 5).all()
    assert pi_b == pytest.approx(scores / scores.sum(axis=1, keepdims=True))
    assert (feedback["pscore"] == pi_b[np.arange(50), feedback["action"]]).all()


def test_unobserved_and_irrelevant_dimensions():
    hidden = make(n_cat_dim=5, n_unobserved_cat_dim=2).obtain_batch_bandit_feedback(9)
    shown = make(n_cat_dim=5).obtain_batch_bandit_feedback(9)
    assert (hidden["action_embed"] == shown["action_embed"][:, 2:]).all()
    assert hidden["p_e_a"].shape == (12, 10, 3)
    assert (hidden["reward"] == shown["reward"]).all()

    feedback = make(n_irrelevant_cat_dim=2, reward_std=0).obtain_batch_bandit_feedback(9)
    last = feedback["q_x_e"][np.arange(9), feedback["action_embed"][:, 2], 2]
    assert feedback["reward"] == pytest.approx(last)


def test_the_true_value_of_any_policy():
    world = make()
    given = world.true_policy_value(policy=lambda x, q: epsilon_greedy_policy(q, 0.3))
    assert given == pytest.approx(world.true_policy_value(0.3))


def test_epsilon_greedy():
    assert epsilon_greedy_policy([[1, 3]], 0.2).tolist() == [[[0.1], [0.9]]]


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_actions", 1), ("n_unobserved_cat_dim", 3), ("n_deficient_actions", 12), ("beta", np.nan)],
)
def test_invalid_arguments(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must"):
        make(**{name: value})


def test_it_has_its_parents_state():
    options = {"n_actions": 4, "reward_type": "continuous"}
    ours, theirs = (cls(**options) for cls in (SyntheticEmbeddingDataset, Parent))
    assert set(vars(theirs)) <= set(vars(ours))
    np.testing.assert_equal(ours.action_context, theirs.action_context)
    assert ours.sample_contextfree_expected_reward().shape == (4,)
    for wrong in (np.ones(4), np.ones((3, 2))):
        with pytest.raises(ValueError, match="`action_context` must"):
            SyntheticEmbeddingDataset(4, action_context=wrong)


def test_the_default_action_context_takes_no_room():
    world = SyntheticEmbeddingDataset(20_000, n_cat_dim=1, n_cat_per_dim=2)
    stored = pickle.dumps(world)
    assert len(stored) < 2e6 and pickle.loads(stored).action_context[7, 6:9].tolist() == [0, 1, 0]
    assert dataclasses.replace(world, n_actions=3).action_context.shape == (3, 3)


@pytest.mark.parametrize("function", [None, dataset.linear_reward_function])
def test_standardized_terms_have_unit_spread_by_constants_of_the_world(function):
    world = make(standardize=True, reward_function=function)
    log = world.obtain_batch_bandit_feedback(20_000)
    assert log["q_x_e"].mean(axis=(0, 1)) == pytest.approx(0, abs=0.03)
    assert log["q_x_e"].std(axis=(0, 1)) == pytest.approx(1, abs=0.03)
    alone = make(standardize=True, reward_function=function).calc_expected_reward(
        log["context"][:1]
    )
    assert alone == pytest.approx(log["expected_reward"][:1])


def test_binary_terms_are_standardized_before_the_sigmoid():
    shares = make(standardize=True, reward_type="binary").obtain_batch_bandit_feedback(20_000)[
        "q_x_e"
    ]
    assert np.log(shares / (1 - shares)).std(axis=(0, 1)) == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="`standardize` must be False with a `reward_function`"):
        make(
            standardize=True, reward_type="binary", reward_function=dataset.logistic_reward_function
        )
