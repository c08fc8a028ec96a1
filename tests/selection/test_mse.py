import numpy as np
import pytest

from obp_mips import MIPS
from obp_mips.selection.mse import ranked_path, reward_aware
from obp_mips.selection.slope import Candidate
from tests.reference import paper_log


def test_the_path_follows_the_gains_and_the_choice_the_error():
    known = {(0, 1, 2): (1.0, 2.0), (0, 2): (1.3, 0.4), (2,): (0.0, 0.1)}

    path = ranked_path(np.array([0.3, 0.1, -0.9]), 1)
    found = reward_aware([Candidate(dims, *known[dims]) for dims in path], 1.0, 2.0)
    assert [candidate.dims for candidate in found.candidates] == list(known)
    assert found.dims == (0, 2)


@pytest.mark.slow
def test_the_one_dimension_that_matters_is_kept_and_the_error_falls():
    plain, selected = [], []
    for seed in range(6):
        log, truth = paper_log(seed, 1500, 200, n_cat_dim=8, n_irrelevant_cat_dim=7)
        result = MIPS(embedding_selection_method="mse").estimate(**log)
        assert 7 in result.selected_dims
        assert result.lower < truth < result.upper
        selected.append((result.value - truth) ** 2)
        plain.append((MIPS().estimate(**log).value - truth) ** 2)
    assert np.mean(selected) < np.mean(plain) / 2
