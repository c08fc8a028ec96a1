"""Real interactions with an exact answer.

Each user's interactions are split in half at random. Recommenders are trained on one half, and the
other is the reward: 1 where the user really had the item. No model made the truth.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from .interactions import Interactions
from .world import Recommender, World

MAX_USERS = 3000  # Who get logged. Recommenders are trained on everyone.
N_NEIGHBOURS = 50
N_CONTEXT = 8


def real_world(interactions: Interactions, seed: int = 0) -> World:
    had, features = interactions
    rng = np.random.default_rng(seed)
    train, test = halves(had, rng)
    users = np.sort(rng.permutation(np.flatnonzero(had.getnnz(axis=1) > 1))[:MAX_USERS])
    seen, truth = train[users], test[users].toarray().astype(bool)
    counts = np.ravel(train.sum(axis=0))
    rank = max(2, min(32, had.shape[1] // 8))

    def recommender(left: np.ndarray, right: np.ndarray, **rule: float) -> Recommender:
        right = right + 1e-6 * right.std() * rng.normal(size=right.shape)  # No ties.
        return Recommender(left, right, seen=seen, **rule)  # type: ignore[arg-type]

    tastes, vectors = factors(train, rank)
    tastes, old = (
        tastes[users],
        factors(train.multiply(rng.random(train.shape[1]) < 0.8).tocsr(), 4),
    )
    noise = [rng.normal(size=(n, 8)) for n in (len(users), len(counts))]
    noise[0] *= np.linalg.norm(tastes, axis=1, keepdims=True) * np.sqrt(np.mean(vectors**2) / 2)
    candidates = {
        "svd": recommender(tastes, vectors),
        "neighbours": recommender(*factors(_neighbours(train, users) @ train, 2 * rank)),
        "popular": recommender(np.ones((len(users), 2)), np.c_[counts, counts]),
        "rare": recommender(tastes, vectors / (counts[:, None] + 2)),
        "noisy": recommender(np.hstack([tastes, noise[0]]), np.hstack([vectors, noise[1]])),
    }
    logging: dict[str, Recommender | np.ndarray] = {
        "uniform": np.full(len(counts), 1 / len(counts)),
        "popularity": (counts + 1) / (counts + 1).sum(),
        "old model": recommender(old[0][users], old[1], top_k=50, epsilon=0.2),
    }
    items = features.assign(item_id=range(len(counts)), popularity=counts)
    return World(lambda u, a: truth[u, a], items, tastes[:, :N_CONTEXT], candidates, logging)


def halves(had: sparse.csr_matrix, rng: np.random.Generator) -> list[sparse.csr_matrix]:
    user, item = had.nonzero()
    order = np.lexsort((rng.random(len(user)), user))
    half = (np.arange(len(user)) + rng.integers(2, size=had.shape[0])[user[order]]) % 2
    parts = (order[half == side] for side in (0, 1))
    return [sparse.csr_matrix((np.ones(len(p)), (user[p], item[p])), had.shape) for p in parts]


def factors(matrix: sparse.csr_matrix, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """A truncated SVD. A user with no interactions gets a faint taste for what is popular."""
    left, values, right = randomized_svd(matrix, rank, random_state=0)
    return left * values + 1e-3 * (left * values).mean(axis=0), right.T


def _neighbours(train: sparse.csr_matrix, users: np.ndarray) -> sparse.csr_matrix:
    """Each user's cosine similarity to the nearest others."""
    unit = normalize(train)
    similarity = (unit[users] @ unit.T).toarray()
    similarity[np.arange(len(users)), users] = 0
    floor = np.sort(similarity, axis=1)[:, [-min(N_NEIGHBOURS, similarity.shape[1])]]
    return sparse.csr_matrix(similarity * (similarity >= floor))
