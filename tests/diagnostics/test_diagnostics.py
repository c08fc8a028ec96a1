import numpy as np
import pytest

from obp_mips import MIPS, CatalogWeights, ClassifierWeights, KnownWeights, MarginalizedDoublyRobust
from obp_mips.diagnostics.weights import tail_index
from obp_mips.policies import support
from tests.reference import paper_log, warned

FEATURES = np.array([[0], [0], [1], [2]])
BY_HAND = {
    "reward": [1, 0, 0, 0],
    "action": np.array([0, 0, 2, 2]),
    "action_embed": [[0], [0], [1], [1]],
    "pi_b": np.tile([0.5, 0, 0.5, 0], (4, 1)),
    "action_dist": np.tile([0.1, 0.5, 0.1, 0.3], (4, 1)),
}


def test_diagnostics_by_hand():
    result = MIPS(weight_model=CatalogWeights(FEATURES)).estimate(**BY_HAND)
    assert dict(result.diagnostics) == pytest.approx(
        {
            "effective_sample_size": 2.8**2 / 2.96,
            "max_weight": 1.2,
            "mean_weight": 0.7,
            "tail_index": 0,
            "unsupported_mass": 0.3,
            "unlogged_action_mass": 0.8,
            "n_nonzero_rewards": 1,
        }
    )
    for phrase in ("effective sample size is 3", "30.0% of", "Only 1 rew"):
        assert warned(result, phrase)
    assert not warned(result, "mean weight")  # What is unsupported explains it.


@pytest.mark.parametrize("exact_limit", [1e6, 0])
def test_unsupported_mass_depends_on_the_weight_model(monkeypatch, exact_limit):
    monkeypatch.setattr(support, "MAX_EXACT_ELEMENTS", exact_limit)
    table = np.array([[1, 0, 0], [0.6, 0, 0.4], [0, 1, 0], [0, 0, 1]])[:, :, None]
    log = {key: np.concatenate([value] * 1000) for key, value in BY_HAND.items()}
    function = KnownWeights(lambda x, e: table[:, e[:, 0], 0].T)
    for model, mass in [
        (KnownWeights(table), 0.5),
        (function, 0.5),
        (ClassifierWeights(), 0.8),
        (CatalogWeights(FEATURES), 0.3),
    ]:
        found = MIPS(weight_model=model).estimate(**log).diagnostics.unsupported_mass
        assert found == pytest.approx(mass, abs=0.02)


@pytest.mark.parametrize("index", [0.3, 0.9])
def test_the_tail_index_of_pareto_weights_survives_ties(index):
    weights = np.random.default_rng(0).random(100_000) ** -index
    for tied in (weights, np.exp(np.log(weights).round(1))):
        assert tail_index(tied, len(tied)) == pytest.approx(index, rel=0.2)


def test_a_few_distinct_weights_have_no_tail():
    assert tail_index(np.repeat([0.05, 950.0], [9990, 10]), 10_000) == 0


def test_a_sound_log_has_no_warning():
    assert MIPS().estimate(**paper_log()[0]).warnings == ()


@pytest.mark.parametrize("estimator", [MIPS(), MarginalizedDoublyRobust()])
@pytest.mark.parametrize("beta", [0.0, -1.0])
def test_a_direct_effect_is_found_but_a_poor_reward_model_is_not_one(estimator, beta):
    log, _ = paper_log(n=3000, beta=beta)
    embed, x = log["action_embed"], log["context"]
    log["reward"] = log["reward"] + 5 * (embed[:, 0] == embed[:, 1]) + x[:, 0] ** 2
    assert not warned(estimator.estimate(**log), "direct effect")
    log["reward"] += np.random.default_rng(0).normal(size=50)[log["action"]]
    assert warned(estimator.estimate(**log), "direct effect")
