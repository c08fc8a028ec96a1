import numpy as np
import pytest
from scipy import sparse

from obp_mips import IPS, SharedPolicy, SoftmaxPolicy, TopKPolicy

HALVES = np.full((3, 2), 0.5)
INVALID = [
    (lambda: TopKPolicy([[0, 1], [2, 2], [0, 1]], HALVES, 3), "not repeat.*row 1"),
    (lambda: TopKPolicy([[0, 1], [0, 1], [0, 3]], HALVES, 3), "0 to 2, but row 2"),
    (lambda: TopKPolicy([[0, 1], [-1, 1], [0, 1]], HALVES, 3), "`actions`.*row 1"),
    (lambda: TopKPolicy([[0, 1]] * 3, [[0.5, 0.5], [0.5, 0.4], [1, 0]], 3), "sum to 1.*row 1"),
    (lambda: TopKPolicy([[0, 1]] * 3, [[1, 0], [1, 0], [1, np.nan]], 3), "finite.*row 2"),
    (lambda: TopKPolicy([[0, 1]] * 2, HALVES, 3), "`probs` must have the shape"),
    (lambda: TopKPolicy([[0, 1]] * 2, HALVES[:2], 3), "row 2 has no partner"),
    (lambda: TopKPolicy([[0, 1]] * 3, HALVES, 3, epsilon=2), "`epsilon`"),
    (lambda: SharedPolicy([0.5, 0.4]), "sum to 1"),
    (lambda: SharedPolicy(HALVES), "`segment`"),
    (lambda: SharedPolicy(HALVES, [0, 3, 0]), "`segment`.*row 1"),
    (lambda: SharedPolicy(HALVES, [0, 1]), "`action_dist.segment`.*but it has 2"),
    (lambda: SoftmaxPolicy(HALVES, np.ones((4, 3))), "the 2 columns"),
    (lambda: SoftmaxPolicy(HALVES, HALVES, 0), "`temperature`"),
    (lambda: SoftmaxPolicy(HALVES * [[1], [np.nan], [1]], HALVES), "finite.*row 1"),
    (lambda: SoftmaxPolicy(HALVES * [[1], [1], [1e300]], HALVES * 1e300), "finite logits.*row 2"),
    (lambda: sparse.csr_matrix([[1, 0], [0, 0], [0, 1]]), "sum to 1.*row 1"),
    (lambda: sparse.csr_matrix([[1, 0], [0, 1], [2, -1]]), "non-negative.*row 2"),
]


@pytest.mark.parametrize(("make", "message"), INVALID)
def test_invalid_policies(make, message):
    with pytest.raises(ValueError, match=message):
        IPS().estimate([1, 0, 1], [0, 1, 0], action_dist=make(), pscore=[0.5] * 3)
