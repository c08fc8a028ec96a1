import numpy as np
import pytest

import obp_mips as om
from obp_mips.learning import caution, tasks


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


@pytest.mark.parametrize(("weight", "item"), [(tasks.CAUTION, 0), (0.0, 1)])
def test_a_slope_is_not_trusted_far_from_where_it_was_logged(weight, item, monkeypatch):
    """Item 0 earns 0.4 everywhere. Item 1 was shown only to high x, where it falls from 0.4 as x
    rises. A straight line makes it the best for low x, of which the log says nothing."""
    monkeypatch.setattr(tasks, "CAUTION", weight)
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=6000), rng.choice([0, *range(2, 30)], 6000)
    action[(x > 1) & (rng.random(6000) < 0.1)] = 1
    slopes, levels = rng.normal(0, 2, 30), np.full(30, -9.0)
    slopes[:2], levels[:2] = (0, -1.5), (-0.4, 1.1)
    reward = rng.random(6000) < 1 / (1 + np.exp(-levels[action] - slopes[action] * x))
    learner = om.EmbeddingPolicyLearner(30, objective="greedy")
    learner.fit(x[:, None], action, 1 * reward, np.full(6000, 1 / 30))
    assert learner.predict(np.array([[-1.0]])).argmax() == item
