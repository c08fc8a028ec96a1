"""What a learned policy may recommend: the items in stock at the log's end, of a user's pools."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..learning.choose import best_items
from ..log import Log, times
from ..policies.keyed import POOL
from ..policies.towers import Towers
from ..prepare.rounds import Rounds


@dataclass(frozen=True)
class _Seen:
    last_time: int
    pairs: pd.DataFrame  # Of users and pools.

    @classmethod
    def of(cls, log: Log) -> _Seen:
        user = np.zeros(len(log), np.uint64) if log.user is None else log.user
        pairs = pd.DataFrame({"user": user, "pool": log.keys.get(POOL, 0)}).drop_duplicates()
        return cls(times.NO_TIME if log.time is None else times.extent(log.time)[1], pairs)

    def __add__(self, other: _Seen) -> _Seen:
        pairs = pd.concat([self.pairs, other.pairs]).drop_duplicates()
        return _Seen(max(self.last_time, other.last_time), pairs)


@dataclass(frozen=True)
class Reach:
    """`pooled` has a row of items for each of the `users`. Anyone else may get any of `items`."""

    items: np.ndarray
    users: pd.Index
    pooled: sparse.csr_matrix

    @classmethod
    def of(cls, rounds: Rounds) -> Reach:
        inputs = rounds.inputs
        n_items, pools, stock = len(inputs.items), inputs.pools, inputs.items.stock
        items = np.ones(n_items, bool)
        users, pooled = pd.Index([]), sparse.csr_matrix((0, n_items))
        if pools is None and stock is None:
            return cls(items, users, pooled)
        seen = rounds.scan(_Seen.of)
        if stock is not None:
            items = stock.has(np.arange(n_items), stock.period(np.array(seen.last_time)))
        if pools is not None:
            user, users = pd.factorize(seen.pairs["user"])
            sets = pools.sets.packed()
            pairs = (np.ones(len(user), bool), (user, seen.pairs["pool"]))
            pools_of_user = sparse.csr_matrix(pairs, (len(users), len(sets)))
            members = (items[sets.items], sets.items, np.append(sets.start, len(sets.items)))
            pooled = pools_of_user @ sparse.csr_matrix(members, (len(sets), n_items))
            pooled.eliminate_zeros()
            items = pooled.getnnz(axis=0) > 0
        return cls(items, users, pooled)

    def best(self, towers: Towers, user: np.ndarray | None, top_k: int) -> pd.DataFrame:
        """List the best items of each `owner`, a row of `towers.users`, with ranks and scores."""
        row = np.full(len(towers.users), -1)
        if user is not None:
            row = self.users.get_indexer(pd.Index(user))
        pooled = self.pooled[row[row >= 0]].tocoo()
        owner, item = np.flatnonzero(row >= 0)[pooled.row], pooled.col
        score = towers.scores(owner, item)
        if len(others := np.flatnonzero(row < 0)):
            unpooled = Towers(towers.users[others], towers.items, self.items)
            items, scores = best_items(unpooled, top_k)
            owner = np.append(owner, others.repeat(items.shape[1]))
            item, score = np.append(item, items), np.append(score, scores)
        lists = pd.DataFrame({"owner": owner, "item": item, "score": score.astype(np.float32)})
        lists = lists.iloc[np.lexsort((item, -score, owner))]
        lists = lists.assign(rank=lists.groupby("owner").cumcount() + 1)
        return lists[lists["rank"] <= top_k]
