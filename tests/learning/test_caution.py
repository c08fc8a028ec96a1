import numpy as np
import pytest

import obp_mips as om
from obp_mips.learning import caution, greedy


def test_it_is_the_least_squares_line_through_each_items_variances(monkeypatch):
    monkeypatch.setattr(caution, "ITEMS_PER_BLOCK", 2)
    rng, prior = np.random.default_rng(0), np.array([1.0, 0.5, 0.25])
    users = np.c_[np.ones(60), rng.exponential(size=(60, 2))]
    action, information = rng.choice([0, 1, 4], 60), rng.integers(1, 4, 60)
    found = caution.variance_vectors(users, action, information, prior, 5)
    everyone = users.repeat(information, axis=0)
    for item in range(5):
        own = (
            information[i] * np.outer(users[i], users[i]) for i in np.flatnonzero(action == item)
        )
        precision = sum(own, np.diag(prior**-2))
        variances = [user @ np.linalg.solve(precision, user) for user in everyone]
        assert found[item] == pytest.approx(np.linalg.lstsq(everyone, variances, rcond=None)[0])


def test_a_slope_is_not_trusted_far_from_where_it_was_logged(monkeypatch):
    """Item 0 was shown everywhere, and item 1 only where x is high."""
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=6000), rng.choice([0, *range(2, 30)], 6000)
    action[(x > 1) & (rng.random(6000) < 0.3)] = 1
    slopes, levels = rng.normal(0, 2, 30), np.full(30, -9.0)
    slopes[:2], levels[:2] = (0, -2.5), (-0.4, 2.1)
    reward = rng.random(6000) < 1 / (1 + np.exp(-levels[action] - slopes[action] * x))
    gaps = []
    for weight in (greedy.CAUTION, 0.0):
        monkeypatch.setattr(greedy, "CAUTION", weight)
        learner = om.EmbeddingPolicyLearner(30, objective="greedy")
        learner.fit(x[:, None], action, 1 * reward, np.full(6000, 1 / 30))
        logs = np.log(learner.predict_proba(np.array([[-1.0], [1.5]]))[:, :, 0])
        gaps.append(logs[:, 0] - logs[:, 1])
    far, near = gaps[0] - gaps[1]
    assert near < 1 < far
