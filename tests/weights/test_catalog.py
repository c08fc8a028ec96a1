import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obp_mips import MIPS, CatalogWeights
from tests.reference import random_log, weights_from, without

ITEMS = pd.DataFrame(
    {
        "brand": list("aabbccaa"),
        "price": [1.5, 1.5, 2.5, 2.5, 1.5, 1.5, 9.5, 9.5],
        "size": pd.Categorical([10, 10, 20, 20, -5, -5, 10, 10]),
    }
)


@given(seed=st.integers(0, 10**6), len_list=st.integers(1, 2), zeros=st.sampled_from([0.0, 0.5]))
def test_every_subset_matches_the_reference(seed, len_list, zeros):
    log = without(random_log(seed, 15, 12, len_list=len_list, zeros=zeros), "p_e_a", "action_embed")
    features = np.random.default_rng(seed).integers(2, size=(12, 3)) * 7 - 3
    estimator = MIPS(weight_model=CatalogWeights(features), embedding_selection_method="exact")
    path = estimator.estimate(**log).selection_path
    for dims, value in zip(path["dims"], path["value"], strict=True):
        kept = features[:, dims]
        weights = weights_from(log, lambda i, a, k=kept: (k[a] == k[log["action"][i]]).all())
        assert value == pytest.approx(np.mean(weights * log["reward"]))


@pytest.mark.parametrize("convert", [lambda t: t, np.asarray, lambda t: t.values.tolist()])
def test_features_may_be_text_numbers_or_mixed(convert):
    log = without(random_log(), "p_e_a")
    log["action_embed"] = convert(ITEMS.iloc[log["action"]])
    result = MIPS(weight_model=CatalogWeights(convert(ITEMS))).estimate(**log)
    assert result.weights == pytest.approx(
        weights_from(log, lambda i, a: a // 2 == log["action"][i] // 2)
    )


def test_an_embedding_that_contradicts_the_catalogue_is_refused():
    log = without(random_log(), "p_e_a")
    log["action_embed"] = np.asarray(ITEMS)[log["action"]]
    log["action_embed"][7, 0] = "z"
    with pytest.raises(ValueError, match=r"`action_embed` must equal.*row 7 has z"):
        MIPS(weight_model=CatalogWeights(ITEMS)).estimate(**log)
