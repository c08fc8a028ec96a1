"""All of the context is used, or the result says what was cut."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log.covariates import Coding
from obp_mips.numerics.categories import encode
from obp_mips.rewards.base import Inputs
from obp_mips.rewards.linear import Linear
from tests.reference import paper_log, warned

ITEMS = pd.DataFrame({"item_id": range(10), "kind": np.arange(10) % 2})
ODD = pd.DataFrame({"item_id": range(1, 10, 2), "probability": 0.2})


def confounded(width, n=6000):
    """One column drives both logging and the reward. Its principal component is the smallest."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, width))
    x[:, 1:] = np.repeat(x[:, 1::2], 2, axis=1)[:, : width - 1] + 0.01 * x[:, 1:]
    item = 2 * rng.integers(5, size=n) + (rng.random(n) < 1 / (1 + np.exp(-x[:, 0])))
    return pd.DataFrame({"item_id": item, "click": rng.normal(1 + x[:, 0], 0.3)}), x


def value(log, estimator="mips", **options):
    report = om.evaluate(log, ITEMS, ODD, estimators=[estimator], **options)
    return report.policies["target"].value


@pytest.mark.parametrize("estimator", ["mips", "mdr"])
def test_a_wide_context_removes_confounding(estimator):
    log, x = confounded(81)
    assert value(log, estimator) > 1.3
    assert value(log.assign(v=list(x)), estimator, context="v") == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "write", [list, lambda x: str(x.tolist()), str], ids=["list", "json", "np"]
)
def test_a_column_of_lists_is_a_vector(write):
    log, x = confounded(3, n=500)
    x = x.round(4)
    log[["a", "b", "c"]], log["v"] = x, [write(row) for row in x]
    assert value(log, context="v") == pytest.approx(value(log, context=["a", "b", "c"]))


def test_a_vector_of_another_length_is_refused():
    log, x = confounded(3, n=100)
    log["v"] = [row[: 2 if i == 40 else 3] for i, row in enumerate(x)]
    with pytest.raises(ValueError, match=r"'v': 1 row has .* vector of 3 numbers.*row 41"):
        value(log, context="v")


@pytest.mark.parametrize(("logging", "risk"), [(None, "are biased"), ("uniform", "not bias")])
def test_pooled_values_are_noted(logging, risk):
    log = confounded(2, n=1000)[0].assign(city=[f"c{i % 100}" for i in range(1000)])
    (note,) = om.evaluate(log, ITEMS, ODD, logging, context="city", estimators="mips").notes
    assert "'city' has 100 values" in note and "36% of rounds" in note and risk in note


def test_the_coding_by_hand():
    numbers = np.c_[[5, 7, 5, np.nan] * 5, [*range(19), np.nan]]
    coding = Coding(numbers, {1: np.array([0] * 19 + [99])}, None, np.arange(20), np.arange(20))
    new = np.array([[7, 100], [np.nan, 3], [5, np.nan]])
    found = coding(new, {1: np.array([0, 0, 99])}, None)
    assert found.tolist() == [[18, 1, 0, 0], [3, 0, 1, 0], [9, 0, 0, 1]]


def test_the_linear_model_finds_what_matters_among_many_columns():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(8000, 120)), rng.integers(2, size=(8000, 1))
    mean = x[:, :100].sum(axis=1) / 10 + 2 * x[:, 110] * (e[:, 0] - 0.5)
    inputs = Inputs(x, encode(e, "e"))
    model = Linear()(inputs, rng.normal(mean, 0.3))
    assert np.mean((model(x)(inputs.embedding) - mean) ** 2) < 0.2 * mean.var()


def test_learned_weights_say_what_they_cut():
    estimator = om.MIPS(weight_model=om.LearnedWeights())
    for width in (3, 20):
        found = estimator.estimate(**paper_log(n=200, n_actions=5, dim_context=width)[0])
        assert warned(found, "only the 16 largest of the 20") == (width == 20)
        assert warned(found, "learned from the same rewards")


@pytest.mark.parametrize("estimator", ["adaptive", "mdr"])
@pytest.mark.parametrize("spell", [int, "kind {}".format])
def test_an_items_feature_is_no_context(estimator, spell):
    item = np.random.default_rng(0).integers(10, size=2000)
    log = pd.DataFrame({"item_id": item, "click": item % 2, "kind": [spell(a % 2) for a in item]})
    report = om.evaluate(log, ITEMS, ODD, "uniform", context="kind", estimators=estimator)
    assert report.policies["target"].value == pytest.approx(1, abs=0.01)
    assert warned(report.policies["target"], "settles 1 of") and "'kind' follows" in report.notes[0]


def test_a_vector_column_that_starts_late(tmp_path):
    log, x = confounded(2, n=1500)
    log["v"] = [None if i < 1200 else row.tolist() for i, row in enumerate(x)]
    log[:1100].to_csv(tmp_path / "a.csv"), log[1100:].to_csv(tmp_path / "b.csv")
    assert value(tmp_path, context="v") == pytest.approx(value(log, context="v"))


@pytest.mark.parametrize("estimator", ["adaptive", "mdr"])
def test_one_wild_value_in_the_context_moves_little(estimator):
    log, x = confounded(2, n=1000)
    log, options = log.assign(item_id=np.arange(1000) % 10), {"logging": "uniform", "context": "x"}
    wild = value(log.assign(x=np.append(1e6, x[1:, 0])), estimator, **options)
    assert wild == pytest.approx(log["click"][1::2].mean(), abs=0.1)
