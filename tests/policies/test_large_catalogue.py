import io
import sys

import numpy as np
import pytest
from obp.ope import InverseProbabilityWeighting

import obp_mips as om
from obp_mips.numerics import threads as parallel
from obp_mips.policies.towers import Towers


@pytest.fixture(scope="module")
def feedback():
    """Dense, either policy would take 160 GB."""
    world = om.SyntheticEmbeddingDataset(200_000, 4, "continuous", n_cat_per_dim=5)
    return world.obtain_catalog_bandit_feedback(100_000)


def test_the_true_value_is_recovered_without_a_dense_array(feedback):
    model = om.CatalogWeights(feedback["action_context"])
    estimators = [
        om.IPS(),
        om.MIPS(weight_model=model),
        om.MarginalizedDoublyRobust(weight_model=model),
    ]
    evaluation = om.EmbeddingOffPolicyEvaluation(feedback, estimators)
    intervals = evaluation.estimate_intervals(feedback["action_dist"], alpha=0.01)
    gain = feedback["policy_value"] - feedback["reward"].mean()
    for name in ("mips", "mdr"):
        _, lower, upper = intervals[name].values()
        assert lower < feedback["policy_value"] < upper < lower + gain / 5


def test_obps_estimators_are_told_apart(feedback):
    evaluation = om.EmbeddingOffPolicyEvaluation(feedback, [InverseProbabilityWeighting()])
    with pytest.raises(ValueError, match="this package's IPS"):
        evaluation.estimate_policy_values(feedback["action_dist"])


@pytest.mark.parametrize("model", [om.ClassifierWeights(), om.FittedWeights()])
def test_what_cannot_fit_in_memory_is_refused(model):
    action = np.arange(1_000_000)
    policy = om.SharedPolicy(np.full(len(action), 1e-6))
    with pytest.raises(ValueError, match=r"would need about [\d,.]+ GB.*CatalogWeights"):
        om.MIPS(weight_model=model).estimate(action, action, action[:, None], policy, policy)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("obp_mips.progress.BAR_DELAY_SECONDS", 0)
    parallel.for_blocks(100, 10, lambda rows: None)
    assert ("obp-mips" in stream.getvalue()) == is_terminal


def test_a_users_mean_and_spread_are_those_of_the_known_items_scores():
    rng = np.random.default_rng(0)
    users, items = rng.normal(size=(3, 2)), rng.normal(5, size=(150_000, 2)).astype(np.float32)
    known = rng.random(len(items)) < 0.7
    scores = users @ items[known].T
    np.testing.assert_allclose(Towers(users, items, known).moments, [scores.mean(1), scores.std(1)])
