"""The published doubly robust estimators, by enumerating every log of a few rounds."""

import itertools

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import obp_mips as om

# Two contexts and three actions. A log's contexts are fixed, and its actions are enumerated.
LOGGING, TARGET = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1]]), np.array([[0.1, 0.2, 0.7]] * 2)
CONTEXTS = np.array([0, 1, 0, 1])
FIXED, BY_CONTEXT = np.array([[0, 0, 1], [0, 0, 1]]), np.array([[0, 1, 1], [1, 0, 1]])


def mean_over_logs(estimator, q, predictions=None, x=CONTEXTS):
    total, given = 0.0, None if predictions is None else predictions[x]
    for action in map(np.array, itertools.product(range(3), repeat=len(x))):
        log = {"reward": q[x, action], "action": action, "pi_b": LOGGING[x], "context": x[:, None]}
        found = estimator.estimate(
            **log, action_dist=TARGET[x], estimated_rewards_by_reg_model=given
        )
        total += LOGGING[x, action].prod() * found.value
    return total


def truth(q):
    return (TARGET * q).sum(axis=1).mean()


@pytest.mark.parametrize("clusters", [FIXED, BY_CONTEXT], ids=["fixed", "by context"])
def test_offcem_is_unbiased_if_its_model_is_right_within_clusters(clusters):
    q = np.array([[1.0, 4, 9], [2, 0, 7]])
    locally_right, model = q - 6 * clusters + 1, om.ClusterWeights(clusters[CONTEXTS])
    exact, default = (om.OffCEM(weight_model=model, exact=exact) for exact in (True, False))
    assert mean_over_logs(exact, q, locally_right) == pytest.approx(truth(q))
    assert abs(mean_over_logs(default, q, locally_right) - truth(q)) > 0.1
    assert abs(mean_over_logs(exact, q, np.zeros((2, 3))) - truth(q)) > 0.1


@pytest.mark.parametrize("cls", [om.MarginalizedDoublyRobust, om.OffCEM])
def test_a_wrong_model_adds_no_bias_without_a_direct_effect(cls):
    q, model = np.array([[1.0, 1, 9], [2, 2, 5]]), om.CatalogWeights(FIXED[:1].T)
    wrong = np.array([[5.0, 5, -3], [0, 0, 1]])
    assert mean_over_logs(cls(weight_model=model, exact=True), q, wrong) == pytest.approx(truth(q))


def test_a_cross_fitted_model_adds_no_bias_either():
    q, model = np.array([[1.0, 1, 9], [2, 2, 5]]), om.CatalogWeights(FIXED[:1].T)
    estimator = om.MarginalizedDoublyRobust(weight_model=model, reward_model=Ridge(), exact=True)
    assert mean_over_logs(estimator, q) == pytest.approx(truth(q))


def test_given_predictions_add_no_bias_with_a_stochastic_embedding():
    p_e_a, q = np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]]), np.array([1.0, 8.0])
    x, total = np.array([0, 1]), 0.0
    estimator, given = om.MarginalizedDoublyRobust(exact=True), np.array([[3.0, -1, 4], [0, 5, 2]])
    for first, second in itertools.product(np.ndindex(3, 2), repeat=2):
        action, e = np.array([first, second]).T
        log = (q[e], action, e[:, None], LOGGING, TARGET, None, p_e_a[:, :, None])
        found = estimator.estimate(*log, estimated_rewards_by_reg_model=given)
        total += (LOGGING[x, action] * p_e_a[action, e]).prod() * found.value
    assert total == pytest.approx(truth(p_e_a @ q))


def test_the_formula_by_hand():
    estimator = om.OffCEM(weight_model=om.ClusterWeights(BY_CONTEXT), exact=True)
    f = np.array([[1.0, 2, 3], [4, 5, 6]])
    found = estimator.estimate(
        [5, 1], [1, 0], None, LOGGING, TARGET, estimated_rewards_by_reg_model=f
    )
    assert list(found.weights) == pytest.approx([0.9 / 0.3, 0.8 / 0.4])
    assert list(found.round_rewards) == pytest.approx([2.6 + 3 * (5 - 2), 5.6 + 2 * (1 - 4)])


@pytest.mark.parametrize(
    ("clusters", "message"),
    [(FIXED[:1], "one row per"), ([0, 1], "the 3 actions"), ([-1] * 3, "neg")],
)
def test_invalid_clusters(clusters, message):
    with pytest.raises(ValueError, match=f"`clusters` must .*{message}"):
        om.OffCEM(weight_model=om.ClusterWeights(clusters)).estimate(
            [1, 2], [0, 1], None, LOGGING, TARGET
        )
