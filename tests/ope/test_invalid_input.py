import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from obp_mips import MIPS, FittedWeights, KnownWeights, SelfNormalizedMIPS
from tests.reference import random_log, without


def put(index, value):
    def spoil(array):
        array = array.astype(np.result_type(array, type(value)))
        array[index] = value
        return array

    return spoil


# The argument, how it is spoiled, and what the message must hold after the argument's name.
INVALID_DATA = [
    ("reward", lambda r: r[:, None], r"1D array, but it has shape \(200, 1\)"),
    ("reward", lambda r: r[:0], "the log is empty"),
    ("reward", lambda r: "4", "is a str"),
    ("reward", lambda r: r.astype(str), "hold numbers"),
    ("reward", put(3, np.nan), "finite, but row 3 has nan"),
    ("reward", put([9, 5], np.inf), "row 5 has inf"),
    ("action", lambda a: a[1:], "but it has 199"),
    ("action", put(4, 8), "0 to 7, but row 4 has 8"),
    ("action", put(4, -1), "row 4 has -1"),
    ("action", put(4, 0.5), "integers, but row 4 has 0.5"),
    ("action_embed", lambda e: None, "be given"),
    ("action_embed", lambda e: e[:, 0], "2D array"),
    ("action_embed", lambda e: e[:, :2], r"one column per dimension of `p_e_a` \(3\)"),
    ("action_embed", put((6, 1), 3), r"row 6 \(column 1\) has 3"),
    ("action_embed", put((6, 1), -1), r"row 6 \(column 1\) has -1"),
    ("action_embed", put((6, 1), np.nan), "row 6"),
    ("context", put((2, 0), np.nan), "row 2"),
    ("context", lambda x: x[:5], "but it has 5"),
    ("position", lambda p: np.ones(200, int), "0 to 0, but row 0 has 1"),
    ("action_dist", lambda p: None, "be given"),
    ("action_dist", lambda p: p[:, 0, 0], "2D or 3D"),
    ("action_dist", lambda p: p[:100], "but it has 100"),
    ("action_dist", put((7, 1), np.nan), r"row 7 \(column 1\) has nan"),
    ("action_dist", put((7, 1), np.inf), "row 7"),
    ("action_dist", put((7, slice(None)), 0.1), "sum to 1 in each row, but row 7 has 0.8"),
    ("action_dist", lambda p: np.broadcast_to(2 * p[0], p.shape), "sum to 1"),
    ("pi_b", lambda p: p[:, :5], "the 8 actions"),
    ("pi_b", put((7, slice(None), 0), 0.0), "row 7 has 0"),
    (
        "pi_b",
        lambda p: p + np.outer(np.arange(200) == 9, [-1, 1] * 4)[:, :, None],
        "negative.*row 9",
    ),
    ("p_e_a", lambda p: p[:, :, 0], "3D array"),
    ("p_e_a", lambda p: p[:5], "the 8 actions"),
    ("p_e_a", put((2, 0, 0), -0.1), "non-negative.*row 2"),
    ("p_e_a", put((2, 0, 0), 2.0), "sum to 1.*row 2"),
]


@pytest.mark.parametrize("method", ["estimate", "estimate_interval", "_estimate_round_rewards"])
@pytest.mark.parametrize(("name", "spoil", "message"), INVALID_DATA)
def test_invalid_data(method, name, spoil, message):
    log = random_log()
    log[name] = spoil(log[name])
    with pytest.raises(ValueError, match=f"`{name}` must .*{message}"):
        getattr(MIPS(), method)(**log)


INVALID_ARGUMENTS = [
    ({"n_actions": 1}, ValueError, "`n_actions` must be at least 2, but it is 1"),
    ({"n_actions": "3"}, TypeError, "`n_actions` must be an integer"),
    ({"n_actions": 9}, ValueError, r"`n_actions` \(9\)"),
    ({"min_emb_dim": 0}, ValueError, "`min_emb_dim`"),
    ({"min_emb_dim": 4, "embedding_selection_method": "exact"}, ValueError, "between 1 and 3"),
    ({"delta": 1.5}, ValueError, "`delta`"),
    ({"embedding_selection_method": "best"}, ValueError, "but it is 'best'"),
    ({"pi_a_x_e_estimator": Ridge()}, ValueError, "must be a scikit-learn classifier"),
    ({"weight_model": FittedWeights}, TypeError, "`weight_model`"),
    ({"weight_model": KnownWeights(random_log(1)["p_e_a"])}, ValueError, "but it differs"),
    (
        {"weight_model": FittedWeights(), "pi_a_x_e_estimator": LogisticRegression()},
        ValueError,
        "not both",
    ),
]


@pytest.mark.parametrize(("arguments", "error", "message"), INVALID_ARGUMENTS)
def test_invalid_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        MIPS(**arguments).estimate(**random_log())


@pytest.mark.parametrize("estimator", [MIPS(), MIPS(pi_a_x_e_estimator=LogisticRegression())])
def test_an_action_that_could_not_have_been_logged(estimator):
    log = without(random_log(), "p_e_a")
    log["pi_b"][11] = np.eye(8)[log["action"][11] - 1, :, None]
    with pytest.raises(ValueError, match=r"`pi_b` must give each logged `action`.*row 11"):
        estimator.estimate(**log)


def test_an_embedding_that_could_not_have_been_logged():
    log = random_log()
    log["p_e_a"][log["action"][0], :, 2] = np.eye(3)[log["action_embed"][0, 2] - 1]
    with pytest.raises(ValueError, match=r"`action_embed` must .*row 0 \(column 2\)"):
        MIPS().estimate(**log)


def test_the_first_bad_row_is_named_across_threads():
    log = random_log(n=3000, n_actions=300)
    log["pi_b"][[1400, 1501]] *= 2
    with pytest.raises(ValueError, match="row 1400"):
        MIPS().estimate(**log)


def test_positions_are_needed_and_all_are_checked():
    log = random_log(len_list=2)
    with pytest.raises(ValueError, match="`position` must be given"):
        MIPS().estimate(**without(log, "position"))
    log["action_dist"][5, :, 1 - log["position"][5]] = 0
    with pytest.raises(ValueError, match="row 5"):
        MIPS().estimate(**log)


def test_float32_policies_are_accepted():
    log = random_log(n_actions=5000)
    narrow = {k: log[k].astype(np.float32) for k in ("pi_b", "action_dist", "p_e_a")}
    expected = MIPS().estimate(**log).value
    assert MIPS().estimate(**log | narrow).value == pytest.approx(expected, rel=1e-5)


def test_self_normalizing_by_no_weight_is_an_error():
    disjoint = {"pi_b": [[1, 0]] * 2, "action_dist": [[0, 1]] * 2, "p_e_a": np.eye(2)[:, :, None]}
    with pytest.raises(ValueError, match="every weight is 0"):
        SelfNormalizedMIPS().estimate([1, 1], [0, 0], [[0], [0]], **disjoint)
