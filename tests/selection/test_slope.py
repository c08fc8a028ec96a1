import numpy as np
import pytest

from obp_mips import MIPS, SelfNormalizedMIPS
from obp_mips.selection.slope import Candidate, slope
from tests import reference


def test_the_search_stops_at_the_first_disagreement():
    known = {(0, 1, 2): (0, 1), (0, 1): (1, 0.9), (0, 2): (1.9, 0.5), (1, 2): (-0.5, 0.1)}
    found = slope(lambda sets: [Candidate(s, *known[s]) for s in sets], (0, 1, 2), 1, greedy=True)
    assert found.dims == (0, 2)
    assert list(found.accepted) == [True, True, True, False]


def test_when_all_agree_the_last_is_chosen():
    found = slope(lambda sets: [Candidate(s, 0, 1 + sum(s)) for s in sets], (0, 1, 2), 1, False)
    assert (found.dims, len(found.candidates)) == ((0,), 7)


@pytest.mark.parametrize("method", ["greedy", "exact"])
@pytest.mark.parametrize("estimator", [MIPS, SelfNormalizedMIPS])
def test_choices_match_the_reference(estimator, method):
    sizes = set()
    for seed in range(5):
        log = reference.random_log(seed, n=500, n_actions=4, n_dims=4)
        log["action_dist"][:] = np.eye(4)[0, :, None]
        log["reward"] = (log["action"] == 0) + 0.1 * seed * log["reward"]

        def terms(dims, log=log):
            weights, reward = reference.known_weights(log, dims), log["reward"]
            if estimator is MIPS:
                return weights * reward
            value = np.average(reward, weights=weights)
            return value + weights * (reward - value) / weights.mean()

        result = estimator(embedding_selection_method=method).estimate(**log)
        assert result.selected_dims == reference.slope(terms, 4, 1, method == "greedy")
        assert result.value == pytest.approx(terms(result.selected_dims).mean())
        sizes.add(len(result.selected_dims))
    assert len(sizes) > 1


@pytest.mark.parametrize("method", ["greedy", "exact"])
def test_min_emb_dim_may_equal_the_number_of_dimensions(method):
    log = reference.random_log()
    result = MIPS(embedding_selection_method=method, min_emb_dim=3).estimate(**log)
    assert result.value == MIPS().estimate(**log).value


def test_a_huge_exact_search_is_refused():
    with pytest.raises(ValueError, match=r"1,048,575 subsets.*'greedy'"):
        MIPS(embedding_selection_method="exact").estimate(**reference.random_log(n_dims=20))
