"""A sort for kernels. Numba's own takes seconds to compile, and again for each type."""

from __future__ import annotations

import numpy as np

from .threads import kernel


@kernel
def sort_places(keys: np.ndarray, places: np.ndarray, size: int) -> None:
    """Write the places of the first `size` float `keys`, from the least. Ties keep their order.

    It is Shell's sort, with gaps that fall by Tokuda's factor of 2.25.
    """
    for i in range(size):
        places[i] = i
    gap = size
    while gap > 1:
        gap = 1 if gap < 12 else gap * 4 // 9 | 1
        for i in range(gap, size):
            own, j = places[i], i
            while j >= gap:
                other = places[j - gap]
                if keys[other] < keys[own] or (keys[other] == keys[own] and other < own):
                    break
                places[j] = other
                j -= gap
            places[j] = own
