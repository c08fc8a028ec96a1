import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from obp_mips import MIPS, CatalogWeights, DensityRatioWeights, SharedPolicy
from obp_mips.weights.core import balancing
from tests.reference import paper_log, warned, without


@pytest.mark.parametrize("dropped", [(), ("p_e_a",), ("pscore",), ("pscore", "p_e_a")])
def test_the_value_is_recovered_without_pi_b(dropped):
    log, truth = paper_log(n=10_000, n_actions=20, beta=-1.0)
    result = MIPS().estimate(**without(log, "pi_b", *dropped))
    assert abs(result.value - truth) < 0.1 * (truth - log["reward"].mean())
    assert warned(result, "They assume") == ("pscore" in dropped)


def test_a_classifier_can_model_the_logging_side():
    log, truth = paper_log(n=10_000, n_actions=20, beta=-1.0)
    model = DensityRatioWeights(LogisticRegression(max_iter=500))
    result = MIPS(weight_model=model).estimate(**without(log, "pi_b"))
    assert abs(result.value - truth) < 0.15 * (truth - log["reward"].mean())


def test_propensities_correct_for_what_the_context_does_not_hold():
    rng, n = np.random.default_rng(0), 20_000
    hidden = rng.integers(2, size=n)
    action = np.where(rng.random(n) < 0.8, hidden, 1 - hidden)
    estimator = MIPS(weight_model=DensityRatioWeights(embedding_model=CatalogWeights([[0], [1]])))
    log = {"reward": hidden, "action": action, "action_dist": np.tile([0.0, 1.0], (n, 1))}
    pscore = np.where(action == hidden, 0.8, 0.2)
    assert estimator.estimate(**log, pscore=pscore).value == pytest.approx(0.5, abs=0.02)
    assert estimator.estimate(**log).value == pytest.approx(0.8, abs=0.02)


def test_a_propensity_of_zero_is_refused():
    log = without(paper_log(n=50)[0], "pi_b")
    log["pscore"][3] = 0
    with pytest.raises(ValueError, match=r"`pscore` must be above 0.*row 3"):
        MIPS().estimate(**log)


def test_propensities_are_checked_against_the_actions_logged():
    log = without(paper_log(n=2000)[0], "pi_b")
    assert not warned(MIPS().estimate(**log), "propensities imply")
    assert warned(MIPS().estimate(**log | {"pscore": log["pscore"] / 3}), "propensities imply")


def wide_log(n_columns, n_dims, n_categories, n=3000):
    """The first feature is chosen by a mix of all the columns, which the reward also follows."""
    rng = np.random.default_rng(0)
    x, features = rng.normal(size=(n, n_columns)), rng.integers(n_categories, size=(1000, n_dims))
    features[:, 0], mix = np.arange(1000) % 2, x.sum(axis=1) / np.sqrt(n_columns)
    action = 2 * rng.integers(500, size=n) + (rng.random(n) < 1 / (1 + np.exp(-mix)))
    odd = SharedPolicy(np.arange(1000) % 2 / 500)
    log = {"reward": mix, "action": action, "context": x, "action_dist": odd}
    return MIPS(weight_model=CatalogWeights(features)), log


def test_balancing_finds_the_confounder_among_many_columns_and_features():
    estimator, log = wide_log(100, 9, 1)
    assert estimator.estimate(**without(log, "context")).value > 0.35
    assert estimator.estimate(**log).value == pytest.approx(0, abs=0.08)


def test_the_work_of_balancing_stops_growing(monkeypatch):
    sizes, minimize = [], balancing.minimize

    def counting(dual, start, **options):
        result = minimize(dual, start, **options)
        sizes.append(len(start))
        assert result.nfev <= balancing.MAX_STEPS + 20
        return result

    monkeypatch.setattr(balancing, "minimize", counting)
    for shape in [(20, 8, 400), (120, 25, 900)]:
        estimator, log = wide_log(*shape)
        estimator.estimate(**log)
    most = (1 + balancing.MAX_DIMS * (balancing.MAX_CATEGORIES + 1)) * (
        balancing.MAX_DIRECTIONS + 1
    )
    assert len(sizes) == 2 and max(sizes) <= most
