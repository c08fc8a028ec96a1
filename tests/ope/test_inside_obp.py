import numpy as np
import obp
import pytest
import sklearn
from obp import dataset, ope
from sklearn.linear_model import LogisticRegression

import obp_mips as om
from tests.reference import random_log, stock_dataset_works, without

on_obp_0_5_7 = pytest.mark.skipif(
    obp.__version__ != "0.5.7" or not sklearn.__version__.startswith("1.1."),
    reason="the oracle is obp 0.5.7, on the scikit-learn that it pins",
)


def synthetic_case():
    world = dataset.SyntheticBanditDatasetWithActionEmbeds(n_actions=10, dim_context=2)
    feedback = world.obtain_batch_bandit_feedback(300)
    extra = {"action_embed": feedback["action_embed"], "pi_b": feedback["pi_b"]}
    extra["p_e_a"] = {"mips": feedback["p_e_a"]}
    return feedback, om.epsilon_greedy_policy(feedback["expected_reward"]), extra


def open_bandit_case():
    feedback = dataset.OpenBanditDataset("random", "men").obtain_batch_bandit_feedback()
    shape = (feedback["n_rounds"], feedback["n_actions"], 3)
    target = np.random.default_rng(0).dirichlet(np.ones(shape[1]), 3).T
    embed = feedback["action_context"][feedback["action"]]
    extra = {"action_embed": embed, "pi_b": np.full(shape, 1 / shape[1])}
    return feedback, np.tile(target, (shape[0], 1, 1)), extra


@pytest.mark.parametrize(
    "case", [synthetic_case, pytest.param(open_bandit_case, marks=stock_dataset_works)]
)
def test_the_stock_evaluation_runs_ours_beside_its_own(case, tmp_path):
    feedback, target, extra = case()
    extra["estimated_rewards_by_reg_model"] = np.full(target.shape, feedback["reward"].mean())
    ours = [om.MIPS(), om.SelfNormalizedMIPS(embedding_selection_method="greedy")]
    ours += [om.MarginalizedDoublyRobust(), om.OffCEM()]
    theirs = [ope.InverseProbabilityWeighting(), ope.DirectMethod(), ope.DoublyRobust()]
    evaluation = ope.OffPolicyEvaluation(feedback, ours + theirs)

    values, intervals = evaluation.summarize_off_policy_estimates(target, **extra)
    value = values.loc["mips", "estimated_policy_value"]
    assert list(values.index) == ["mips", "snmips", "mdr", "offcem", "ipw", "dm", "dr"]
    assert intervals.shape == (7, 3)
    assert intervals.loc["mips", "mean"] == value
    errors = evaluation.summarize_estimators_comparison(1.0, target, **extra)
    assert errors.loc["mips", "se"] == pytest.approx((value - 1) ** 2)
    evaluation.visualize_off_policy_estimates(target, **extra, fig_dir=tmp_path, fig_name="a.png")
    ope.OffPolicyEvaluation(feedback, ours[:2]).visualize_off_policy_estimates_of_multiple_policies(
        ["a", "b"], [target, extra["pi_b"]], **extra, fig_dir=tmp_path, fig_name="b.png"
    )
    assert {path.name for path in tmp_path.iterdir()} == {"a.png", "b.png"}


def test_the_embedding_evaluation_needs_no_extra_arguments():
    feedback, target, _ = synthetic_case()
    fitted = om.MIPS(weight_model=om.FittedWeights(), estimator_name="fitted")
    estimators = [om.MIPS(), fitted, ope.InverseProbabilityWeighting()]
    values = om.EmbeddingOffPolicyEvaluation(feedback, estimators).estimate_policy_values(target)
    for estimator in estimators:
        expected = estimator.estimate_policy_value(**feedback, action_dist=target)
        assert values[estimator.estimator_name] == expected
    assert values["mips"] != values["fitted"]
    bare = om.EmbeddingOffPolicyEvaluation(without(feedback, "p_e_a"), estimators)
    assert bare.estimate_policy_values(target, p_e_a=feedback["p_e_a"]) == values


def test_repeated_names_are_refused():
    with pytest.raises(ValueError, match="2 are named 'mips'"):
        om.EmbeddingOffPolicyEvaluation(synthetic_case()[0], [om.MIPS(), om.MIPS()])


def test_register_adds_and_replaces_nothing():
    before = dict(vars(ope)), dict(vars(dataset))
    om.register()
    om.register()
    assert (ope.MIPS, dataset.SyntheticEmbeddingDataset) == (om.MIPS, om.SyntheticEmbeddingDataset)
    assert ope.__all__.count("MIPS") == 1
    for module, names in zip((ope, dataset), before, strict=True):
        assert all(getattr(module, name) is value for name, value in names.items())


def test_obps_positional_arguments_and_names_carry_over():
    log = random_log()
    estimator = om.MarginalizedInverseProbabilityWeighting(8, LogisticRegression(), "exact", 2, 0.1)
    order = ["reward", "action", "action_embed", "pi_b", "action_dist", "context"]
    data, value = [log[key] for key in order], estimator.estimate(**log).value
    assert estimator.estimator_name == "mipw"
    assert estimator.estimate_policy_value(*data, log["p_e_a"], None) == value
    assert estimator.estimate_interval(*data, None, log["p_e_a"], 0.05, 10, 1)["mean"] == value


@on_obp_0_5_7
@pytest.mark.parametrize("drop", [(), ("p_e_a",)])
@pytest.mark.parametrize(("len_list", "zeros"), [(1, 0.0), (3, 0.0), (1, 0.3)])
def test_equality_with_obp(drop, len_list, zeros):
    log = without(random_log(len_list=len_list, zeros=zeros), *drop)
    classes = (om.MIPS, ope.MarginalizedInverseProbabilityWeighting)
    ours, theirs = (c(8, LogisticRegression()).estimate_policy_value(**log) for c in classes)
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_the_feedbacks_p_e_a_goes_only_with_the_feedbacks_embedding():
    feedback, target, _ = synthetic_case()
    own, table = feedback["action_context"][feedback["action"]], feedback["p_e_a"]
    evaluation = om.EmbeddingOffPolicyEvaluation(feedback, [om.MIPS(), om.MIPS(estimator_name="b")])

    def alone(**changes):
        return om.MIPS().estimate(**feedback | changes, action_dist=target).value

    known, fitted, on_own = alone(), alone(p_e_a=None), alone(p_e_a=None, action_embed=own)
    for given, expected in [
        ({"action_embed": own}, [on_own, on_own]),
        ({"action_embed": {"b": own}}, [known, on_own]),
        ({"action_embed": feedback["action_embed"].copy()}, [known, known]),
        ({"p_e_a": {"b": table}}, [fitted, known]),
    ]:
        assert list(evaluation.estimate_policy_values(target, **given).values()) == expected


def test_several_logging_policies():
    """Neither logger shows every kind of item, so only their average propensity is valid."""
    rng, kind, n = np.random.default_rng(0), np.arange(20) % 2, 4000
    stratum = rng.integers(2, size=n)
    action = 2 * rng.integers(10, size=n) + stratum * (rng.random(n) < 0.4)
    own = np.array([(kind == 0) / 10, np.where(kind, 0.04, 0.06)])
    feedback = {"reward": rng.normal(1 + kind[action], 0.1), "action": action, "position": None}
    feedback |= {"stratum_idx": stratum, "pscore": own[stratum, action], "context": np.ones((n, 1))}
    feedback |= {"pscore_avg": own.mean(axis=0)[action]}
    model = om.CatalogWeights(kind[:, None])
    estimators = [cls(weight_model=model) for cls in (om.MIPS, om.MarginalizedDoublyRobust)]
    estimators.append(ope.MultiLoggersBalancedInverseProbabilityWeighting())
    evaluation = ope.MultiLoggersOffPolicyEvaluation(feedback, estimators)
    target = np.full((n, 20, 1), 0.05)
    values = evaluation.estimate_policy_values(target)
    assert list(values.values()) == pytest.approx([1.5] * 3, abs=0.06)
    intervals = ope.MultiLoggersOffPolicyEvaluation(feedback, estimators[:2]).estimate_intervals(
        target
    )
    assert intervals["mdr"]["mean"] == values["mdr"]
