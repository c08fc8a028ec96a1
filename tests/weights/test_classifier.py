import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import CategoricalNB
from sklearn.svm import LinearSVC

from obp_mips import MIPS, ClassifierWeights
from tests.reference import random_log, without


def expected_weights(log, classifier, inputs):
    posterior = classifier.fit(inputs, log["action"]).predict_proba(inputs)
    target, logging = (log[k][:, classifier.classes_, 0] for k in ("action_dist", "pi_b"))
    return (posterior * np.where(logging > 0, target, 0) / np.where(logging > 0, logging, 1)).sum(1)


def test_naive_bayes_sees_the_embedding_alone():
    log = without(random_log(n=60, n_actions=40, zeros=0.3), "p_e_a")
    result = MIPS(weight_model=ClassifierWeights(CategoricalNB())).estimate(**log)
    assert result.weights == pytest.approx(
        expected_weights(log, CategoricalNB(), log["action_embed"])
    )


def test_a_continuous_column_is_not_one_hot_encoded():
    log = without(random_log(), "p_e_a")
    log["action_embed"] = np.random.default_rng(0).normal(log["action"])[:, None]
    inputs = np.hstack([log["context"], log["action_embed"]])
    expected = expected_weights(log, LogisticRegression(max_iter=1000), inputs)
    assert MIPS(weight_model=ClassifierWeights()).estimate(**log).weights == pytest.approx(expected)


def test_the_callers_classifier_is_left_unfitted_and_the_result_is_seeded():
    log, forest = without(random_log(), "p_e_a"), RandomForestClassifier(3)
    estimator = MIPS(pi_a_x_e_estimator=forest)
    assert estimator.estimate(**log).value == estimator.estimate(**log).value
    assert not hasattr(forest, "classes_")


def test_a_classifier_without_probabilities_is_refused():
    with pytest.raises(ValueError, match="CalibratedClassifierCV"):
        ClassifierWeights(LinearSVC())


@pytest.mark.parametrize("classifier", [LogisticRegression(), CategoricalNB()])
def test_a_logging_policy_that_differs_by_position(classifier):
    rng, logging = np.random.default_rng(0), np.array([[0.9, 0.1], [0.1, 0.9]])
    position = rng.integers(2, size=4000)
    action = np.where(rng.random(4000) < 0.9, position, 1 - position)
    policies = (np.tile(probs, (4000, 1, 1)) for probs in (logging, np.full((2, 2), 0.5)))
    result = MIPS(2, classifier).estimate(
        position, action, np.zeros((4000, 1)), *policies, position=position
    )
    assert result.value == pytest.approx(0.5, abs=0.04)
