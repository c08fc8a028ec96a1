import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from obp_mips import MIPS, CatalogWeights, DensityRatioWeights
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
