import numpy as np
import pytest

from obp_mips.numerics.sorting import sort_places


@pytest.mark.parametrize("size", [0, 1, 2, 11, 12, 13, 100, 5000])
def test_it_is_a_stable_sort(size):
    keys, places = (
        np.random.default_rng(size).integers(40, size=size + 3) / 2,
        np.full(size + 3, -1),
    )
    sort_places(keys, places, size)
    assert places.tolist() == [*np.argsort(keys[:size], kind="stable"), -1, -1, -1]
