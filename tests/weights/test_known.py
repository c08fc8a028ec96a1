import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from obp_mips import MIPS, KnownWeights
from tests.reference import known_weights, random_log, weights_from, without


def test_table_1_of_the_paper():
    result = MIPS().estimate(
        reward=np.ones(3),
        action=np.array([1, 2, 2]),
        action_embed=np.array([[0], [1], [2]]),
        pi_b=np.tile([0.0, 0.2, 0.8], (3, 1)),
        action_dist=np.tile([0.2, 0.8, 0.0], (3, 1)),
        p_e_a=np.array([[0.25, 0.25, 0.5], [0.5, 0.25, 0.25], [0.25, 0.5, 0.25]])[:, :, None],
    )
    assert result.weights == pytest.approx([0.45 / 0.3, 0.25 / 0.45, 0.3 / 0.25])


@given(
    seed=st.integers(0, 10**6),
    n_actions=st.sampled_from([2, 7, 150]),
    n_dims=st.integers(1, 6),
    len_list=st.integers(1, 3),
    zeros=st.sampled_from([0.0, 0.4]),
)
def test_every_candidate_matches_the_reference(seed, n_actions, n_dims, len_list, zeros):
    log = random_log(seed, 12, n_actions, 3, n_dims, len_list, zeros)
    assert MIPS().estimate(**log).weights == pytest.approx(known_weights(log))
    path = MIPS(embedding_selection_method="greedy").estimate(**log).selection_path
    for dims, value in zip(path["dims"][:8], path["value"], strict=False):
        assert value == pytest.approx(np.mean(known_weights(log, dims) * log["reward"]))


def test_many_blocks_and_threads_match_one_matrix_product():
    log = random_log(n=3000, n_actions=300)
    likelihood = log["p_e_a"][:, log["action_embed"], np.arange(3)].prod(axis=2).T
    target, logging = ((log[k][:, :, 0] * likelihood).sum(axis=1) for k in ("action_dist", "pi_b"))
    assert MIPS().estimate(**log).weights == pytest.approx(target / logging)


def test_a_repeated_deterministic_dimension_changes_nothing():
    log = random_log(n_dims=1)
    feature = np.arange(8) % 3
    log["p_e_a"], log["action_embed"] = np.eye(3)[feature, :, None], feature[log["action"], None]
    twice = {**log, **{k: np.repeat(log[k], 2, axis=-1) for k in ("p_e_a", "action_embed")}}
    assert MIPS().estimate(**twice).weights == pytest.approx(known_weights(log))


@pytest.mark.parametrize("method", [None, "greedy"])
def test_200_dimensions_do_not_underflow(method):
    log = random_log(n=30, n_cat=100, n_dims=200)
    logs = np.log(log["p_e_a"][:, log["action_embed"], np.arange(200)])
    assert np.exp(logs.sum(axis=2)).max() == 0
    result = MIPS(embedding_selection_method=method, min_emb_dim=199).estimate(**log)
    kept = logs[:, :, result.selected_dims].sum(axis=2).T
    target, logging = (special.logsumexp(kept, 1, log[k][:, :, 0]) for k in ("action_dist", "pi_b"))
    assert result.weights == pytest.approx(np.exp(target - logging))


@pytest.fixture
def priced():
    """Two normal dimensions, whose means depend on the action and on the context."""
    log = without(random_log(n=60), "p_e_a")
    rng = np.random.default_rng(1)
    means = rng.normal(size=(8, 2))
    log["action_embed"] = rng.normal(means[log["action"]] + log["context"])

    def factors(context, embed):
        return stats.norm.pdf((embed - context)[:, None] - means)

    return log, factors


@pytest.mark.parametrize("joint", [False, True])
def test_a_likelihood_function_gives_exact_weights_for_each_subset(priced, joint):
    log, factors = priced
    model = KnownWeights((lambda x, e: factors(x, e).prod(axis=2)) if joint else factors)
    path = (
        MIPS(weight_model=model, embedding_selection_method="exact").estimate(**log).selection_path
    )
    each = factors(log["context"], log["action_embed"])
    assert len(path) == 3
    for dims, value in zip(path["dims"], path["value"], strict=True):
        expected = weights_from(log, lambda i, a, dims=dims: each[i, a, list(dims)].prod())
        assert value == pytest.approx(
            np.mean(expected * log["reward"]), rel=0.01 if joint else 1e-9
        )


def test_a_joint_categorical_likelihood_is_summed_out_exactly():
    log = random_log()
    table = log["p_e_a"]
    model = KnownWeights(lambda x, e: table[:, e, np.arange(3)].prod(axis=2).T)
    ours = MIPS(weight_model=model, embedding_selection_method="exact")
    path = ours.estimate(**without(log, "p_e_a")).selection_path
    expected = MIPS(embedding_selection_method="exact").estimate(**log).selection_path
    assert list(path["value"]) == pytest.approx(list(expected["value"]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda found: found[:, :3], "must have shape"),
        (lambda found: -found, "non-negative, but row 0"),
        (lambda found: found * np.nan, "finite"),
        (lambda found: found * 0, "`action_embed` must have a likelihood above 0.*row 0"),
    ],
)
def test_a_bad_likelihood_function_is_refused(priced, spoil, message):
    log, factors = priced
    with pytest.raises(ValueError, match=message):
        MIPS().estimate(**log, p_e_a=lambda x, e: spoil(factors(x, e)))
