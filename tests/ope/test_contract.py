"""What every estimator promises, with every weight model and selection method."""

import copy
import dataclasses
import itertools
import pickle
import warnings

import numpy as np
import pytest
from obp.ope import BaseOffPolicyEstimator
from sklearn.naive_bayes import CategoricalNB

import obp_mips as om
from tests.reference import random_log, without

pytestmark = pytest.mark.usefixtures("few_draws")

FEATURES = np.random.default_rng(0).integers(2, size=(8, 3))
LOG = without(random_log(n=120, len_list=2), "p_e_a")
LOG["action_embed"] = FEATURES[LOG["action"]]
SOFT_P_E_A = (0.1 + 0.8 * np.eye(2)[FEATURES]).transpose(0, 2, 1)

CLASSES = [om.MIPS, om.SelfNormalizedMIPS, om.MarginalizedDoublyRobust, om.OffCEM, om.AdaptiveMIPS]
MODELS = [
    om.KnownWeights(SOFT_P_E_A),
    om.CatalogWeights(FEATURES),
    om.ClusterWeights(np.random.default_rng(0).integers(3, size=(120, 8))),
    om.FittedWeights(),
    om.ClassifierWeights(CategoricalNB()),
    om.DensityRatioWeights(),
    om.LearnedWeights(FEATURES),
]
METHODS = [None, "greedy", "mse", "exact"]


def check_contract(estimator):
    log, state = copy.deepcopy(LOG), pickle.dumps(estimator)
    result = estimator.estimate(**log, alpha=0.1)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        assert estimator.estimate_policy_value(**log) == result.value
    ours = [str(w.message) for w in raised if w.category is om.ReliabilityWarning]
    assert ours == [f"{estimator.estimator_name}: {text}" for text in result.warnings]

    assert isinstance(estimator, BaseOffPolicyEstimator)
    assert type(result.value) is float
    assert result.lower < result.value < result.upper
    assert estimator.estimate_interval(**log, alpha=0.1) == {
        "mean": result.value,
        "90.0% CI (lower)": result.lower,
        "90.0% CI (upper)": result.upper,
    }
    assert estimator._estimate_round_rewards(**log).mean() == pytest.approx(result.value)
    assert result.diagnostics.max_weight == result.diagnostics["max_weight"] == result.weights.max()
    if len(path := result.selection_path):
        (chosen,) = path[path["selected"]].itertuples()
        assert chosen.dims == result.selected_dims
        assert chosen.value == pytest.approx(result.value) or isinstance(estimator, om.AdaptiveMIPS)
    assert pickle.dumps(estimator) == state
    np.testing.assert_equal(log, LOG)


def combinations():
    """The quick ones hold every pair of a class, a model and a method."""
    each = itertools.product(*map(enumerate, (CLASSES, MODELS, METHODS)))
    for (i, cls), (j, model), (k, method) in each:
        marks = () if (i + j) % len(METHODS) == k else pytest.mark.slow
        name = f"{cls.__name__}-{type(model).__name__}-{method}"
        yield pytest.param(cls, model, method, marks=marks, id=name)


@pytest.mark.parametrize(("cls", "model", "method"), list(combinations()))
def test_contract(cls, model, method):
    check_contract(cls(embedding_selection_method=method, weight_model=model))


@pytest.mark.parametrize("cls", [om.IPS, om.SelfNormalizedIPS])
def test_contract_of_the_baselines(cls):
    check_contract(cls())


class Unnormalized(om.SelfNormalizedMIPS):
    def _estimate_round_rewards(self, **log):
        return self.estimate(**log).weights * log["reward"]


class Stateful(om.MIPS):
    def estimate_interval(self, **log):
        self.calls = 1
        return super().estimate_interval(**log)


@pytest.mark.parametrize("broken", [Unnormalized, Stateful])
def test_the_contract_catches_a_broken_estimator(broken):
    with pytest.raises(AssertionError):
        check_contract(broken())


@pytest.mark.parametrize("cls", [om.MIPS, om.SelfNormalizedMIPS])
def test_the_logging_policy_is_worth_its_mean_reward(cls):
    result = cls().estimate(**{**LOG, "action_dist": LOG["pi_b"]})
    assert result.value == pytest.approx(LOG["reward"].mean())


def test_the_result_is_frozen_and_prints():
    result = om.MIPS(estimator_name="<b>").estimate(**LOG)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    assert f"{result.value:.4g}" in repr(result)
    assert "&lt;b&gt; with FittedWeights" in result._repr_html_()


def test_the_default_weight_model_follows_the_arguments():
    classifier = om.MIPS(pi_a_x_e_estimator=CategoricalNB())
    assert classifier.estimate(**LOG, p_e_a=SOFT_P_E_A).weight_model == "KnownWeights"
    assert classifier.estimate(**LOG).weight_model == "ClassifierWeights"
    assert om.MIPS().estimate(**LOG).weight_model == "FittedWeights"
    assert om.MIPS().estimate(**without(LOG, "pi_b")).weight_model == "DensityRatioWeights"
    with pytest.raises(ValueError, match="`pi_b` must be given for ClassifierWeights"):
        classifier.estimate(**without(LOG, "pi_b"))


def test_plots_show_the_weights_and_the_path():
    result = om.MIPS(embedding_selection_method="exact").estimate(**LOG)
    assert result.plot_weights().patches[1].get_data().values.sum() == pytest.approx(1)
    chosen = result.plot_selection().containers[-1]
    assert chosen.get_label().startswith("used")
    drawn = (*chosen[0].get_ydata(), *chosen[2][0].get_segments()[0][:, 1])
    assert drawn == pytest.approx((result.value, result.lower, result.upper))
