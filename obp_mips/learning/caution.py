"""How unsure a reward model is of each item's own effect, as a score that the towers can hold.

A logging policy shows an item to some users only. The best-looking item for another user is then
often one whose slopes were carried far beyond the rounds that they were fitted on.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..numerics.categories import group
from ..numerics.threads import slices

ITEMS_PER_BLOCK = 4096


def variance_vectors(
    users: np.ndarray, action: np.ndarray, information: np.ndarray, prior: np.ndarray, n_items: int
) -> np.ndarray:
    """Return for each item the v whose u . v is nearest to the posterior variance of its score.

    For a user's vector u, that variance is u' inv(H) u, where H is the sum of `information` u u'
    over the item's rounds, plus 1 / `prior`^2. It is quadratic in u, so it is fitted by least
    squares over all rounds, with those same weights.
    """
    users = users.astype(np.float64)
    width = users.shape[1]
    weighted = users.T * information
    third_moments = np.hstack([weighted @ (users * column[:, None]) for column in users.T])
    projection = np.linalg.lstsq(weighted @ users, third_moments, rcond=None)[0]

    members, starts = group(action, n_items)
    vectors = np.empty((n_items, width))
    for items in slices(n_items, ITEMS_PER_BLOCK):
        bounds = starts[items.start : items.stop + 1]
        rounds = members[bounds[0] : bounds[-1]]
        layout = (information[rounds], np.arange(len(rounds)), bounds - bounds[0])
        by_item = sparse.csr_matrix(layout, (len(bounds) - 1, len(rounds)))
        shown_to = users[rounds]
        products = [by_item @ (shown_to * column[:, None]) for column in shown_to.T]
        precision = np.stack(products, axis=1)
        covariance = np.linalg.inv(precision + np.diag(prior**-2.0))
        vectors[items] = covariance.reshape(-1, width**2) @ projection.T
    return vectors
