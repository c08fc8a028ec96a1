import numpy as np
import pandas as pd
import pytest
from scipy import stats

from obp_mips import MIPS, CatalogWeights
from tests.reference import random_log, weights_from, without


def test_weights_follow_the_leave_one_out_formula():
    log = without(random_log(n=40, n_actions=30, len_list=2, zeros=0.2), "p_e_a")
    action, embed = log["action"], log["action_embed"]
    assert len(set(action)) < 30

    def likelihood(i, a):
        others = embed[(action == a) & (np.arange(40) != i)]
        pooled = (embed == embed[i]).mean(axis=0)
        return np.prod(((others == embed[i]).sum(0) + 0.3 * pooled) / (len(others) + 0.3))

    raw, found = weights_from(log, likelihood), MIPS().estimate(**log).weights
    assert found / found.mean() == pytest.approx(raw / raw.mean())
    assert 0 < (found.mean() - 1) / (raw.mean() - 1) < 1


def test_weights_approach_the_known_ones():
    log = random_log(n=40_000)
    error = MIPS().estimate(**without(log, "p_e_a")).weights / MIPS().estimate(**log).weights - 1
    assert np.abs(error).mean() < 0.02


def test_deterministic_embeddings_are_recovered_exactly():
    log = without(random_log(), "p_e_a")
    features = np.random.default_rng(0).integers(2, size=(8, 2))
    log["action_embed"] = features[log["action"]]
    exact = MIPS(weight_model=CatalogWeights(features)).estimate(**log)
    assert MIPS().estimate(**log).weights == pytest.approx(exact.weights)


def test_category_labels_do_not_matter():
    log = without(random_log(), "p_e_a")
    first, second, third = log["action_embed"].T
    labels = {"a": np.array(list("zyx"))[first], "b": second * 10**12 - 5, "c": third * 1.0}
    relabelled = MIPS().estimate(**{**log, "action_embed": pd.DataFrame(labels)})
    assert relabelled.weights == pytest.approx(MIPS().estimate(**log).weights)


@pytest.mark.parametrize("noise", [stats.norm(), stats.gamma(3, scale=0.5)])
def test_continuous_and_mixed_embeddings_approach_the_known_weights(noise):
    log = random_log(n=20_000, n_dims=1)
    table, code = log.pop("p_e_a")[:, :, 0], log["action_embed"][:, 0]
    means = np.linspace(-2, 2, 8)
    price = means[log["action"]] + noise.rvs(20_000, random_state=0)
    log["action_embed"] = np.column_stack([code, price])

    def likelihood(_, embed):
        return table[:, embed[:, 0].astype(int)].T * noise.pdf(embed[:, [1]] - means)

    known = MIPS().estimate(**log, p_e_a=likelihood).weights
    assert np.abs(MIPS().estimate(**log).weights / known - 1).mean() < 0.05
