"""Item vectors and tags, as a few components and as nested clusters."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse, stats
from scipy.special import ndtri
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from ...numerics.sampling import sample

FINE, EXACT = " (fine)", " (exact)"  # The suffixes that name a feature's finer dimensions.
MAX_COMPONENTS = 32
TAG_COMPONENTS = 16
N_BRANCHES = 8
MAX_FITTED_ITEMS = 20_000
MIN_ITEMS_PER_CLUSTER = 4


def components(values: np.ndarray | sparse.csr_matrix) -> np.ndarray:
    """Each item's leading principal components, at their own scales. A missing number is the mean.

    Tags are weighted by their rarity, and each item's are scaled to length 1.
    """
    if sparse.issparse(values):
        counts = np.ravel(values.sum(axis=0))
        shared = np.flatnonzero(counts > 1)
        if not len(shared):
            return np.zeros((values.shape[0], 1))
        rarity = sparse.diags(1 + np.log(values.shape[0] / counts[shared]))
        values = normalize(values[:, shared] @ rarity)
        n_components = min(TAG_COMPONENTS, *values.shape)
    else:
        missing = np.isnan(values)
        values = np.where(missing, 0, values)
        values -= ~missing * (values.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1))
        n_components = min(MAX_COMPONENTS, *values.shape)
    rows = sample(range(values.shape[0]), MAX_FITTED_ITEMS)
    axes = randomized_svd(values[rows], n_components, n_iter=2, random_state=0)[2]
    scores = values @ axes.T
    return (scores - scores.mean(axis=0)).astype(np.float32)


def nested_clusters(points: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each item's cluster among up to 8 and then, if items are many, among up to 8 x 8."""
    coarse = k_means(points)
    yield coarse
    if len(points) >= MIN_ITEMS_PER_CLUSTER * N_BRANCHES**2:
        fine = coarse * N_BRANCHES
        for cluster in np.unique(coarse):
            fine[coarse == cluster] += k_means(points[coarse == cluster])
        yield fine


def k_means(points: np.ndarray, most: int = N_BRANCHES) -> np.ndarray:
    """Return each point's cluster. There are at most `most` clusters, and fewer for few points."""
    n_clusters = min(most, max(1, len(points) // MIN_ITEMS_PER_CLUSTER))
    model = KMeans(n_clusters, n_init=1, max_iter=20, random_state=0)
    rows = sample(range(len(points)), MAX_FITTED_ITEMS)
    # More OpenMP threads would hang in a forked child.
    with threadpool_limits(1, "openmp"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # There may be fewer distinct points than clusters.
        return model.fit(points[rows]).predict(points)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Map a skewed number, such as a price, to the normal quantile of its rank, and NaN to 0."""
    known = ~np.isnan(values)
    scores = np.zeros((len(values), 1), np.float32)
    scores[known, 0] = ndtri((stats.rankdata(values[known]) - 0.5) / known.sum())
    return scores
