"""What a team would train instead. Each gives every user's best item, from all of the log."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

from .cases import Case

ALS_SETTINGS = [(factors, alpha) for factors in (16, 64, 128) for alpha in (5.0, 40.0)]
N_RETRIEVED = 200


def _counts(case: Case, values: np.ndarray) -> sparse.csr_matrix:
    shape = len(case.context), case.feedback["n_actions"]
    return sparse.csr_matrix((1.0 * values, (case.user, case.feedback["action"])), shape)


def by_als(case: Case) -> Iterator[np.ndarray]:
    """implicit's, in several settings. It may show an item again; a stranger gets the top one."""
    from implicit.cpu.als import AlternatingLeastSquares

    (clicks := _counts(case, case.feedback["reward"])).eliminate_zeros()
    for factors, alpha in ALS_SETTINGS:
        with threadpool_limits(1):
            model = AlternatingLeastSquares(factors, 0.05, alpha, random_state=0, num_threads=1)
            model.fit(clicks.sign().astype(np.float32), show_progress=False)
        best = (model.user_factors @ model.item_factors.T).argmax(axis=1)
        yield np.where(clicks.getnnz(axis=1) > 0, best, np.ravel(clicks.sum(axis=0)).argmax())


def by_boosting(case: Case) -> np.ndarray:
    """Trees on the context, and on the user's and the item's counts in the other rounds.

    They rank the most clicked items, and the user's own.
    """
    action, reward = case.feedback["action"], case.feedback["reward"]

    def features(user: np.ndarray, item: np.ndarray, known: np.ndarray) -> np.ndarray:
        clicks, shown = _counts(case, reward * known), _counts(case, known)
        rate = (np.ravel(clicks.sum(0)) + 10 * reward.mean()) / (np.ravel(shown.sum(0)) + 10)
        pairs = [np.ravel(table[user, item]) for table in (clicks, shown)]
        own = np.ravel(clicks.sum(1))[user]
        return np.column_stack([case.context[user], case.popularity[item], rate[item], own, *pairs])

    fold = np.arange(len(action)) % 5
    parts = [features(case.user[fold == k], action[fold == k], fold != k) for k in range(5)]
    trees = HistGradientBoostingClassifier(learning_rate=0.05, max_leaf_nodes=15, random_state=0)
    trees.fit(np.vstack(parts), np.concatenate([reward[fold == k] for k in range(5)]))
    clicks = _counts(case, reward)
    retrieved = clicks.toarray() > 0
    retrieved[:, np.argsort(-np.ravel(clicks.sum(axis=0)))[:N_RETRIEVED]] = True
    scores, (user, item) = np.full(retrieved.shape, -np.inf, np.float32), np.nonzero(retrieved)
    scores[user, item] = trees.decision_function(features(user, item, fold >= 0))
    return scores.argmax(axis=1)
