"""A world in which every user's expected reward of every item is known, and logs drawn from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import obp_mips as om
from obp_mips.numerics.threads import slices

N_RANKS = 200
#: How the policies are handed over. The last also withholds the logging policy.
FORMS = ("top-10", "ranks", "factors", "propensities")


@dataclass
class Recommender:
    """It shows one of its `top_k` by dot product. As a list, it skips what a user has `seen`."""

    users: np.ndarray
    items: np.ndarray
    top_k: int = 10
    epsilon: float = 0.0
    seen: sparse.csr_matrix | None = None
    n_ranks: int = N_RANKS
    _best: dict[bool, np.ndarray] = field(default_factory=dict)

    def best(self, form: str) -> np.ndarray:
        skips = form != "factors" and self.seen is not None
        if skips not in self._best:
            parts, depth = [], min(self.n_ranks, len(self.items))
            for rows in slices(len(self.users), 2**23 // len(self.items)):
                scores = self.users[rows] @ self.items.T
                if skips and self.seen is not None:
                    scores[self.seen[rows].nonzero()] = -np.inf
                best = np.sort(np.argpartition(-scores, depth - 1, axis=1)[:, :depth], axis=1)
                order = np.argsort(-np.take_along_axis(scores, best, 1), axis=1, kind="stable")
                parts.append(np.take_along_axis(best, order, 1).astype(np.int32))
            self._best[skips] = np.vstack(parts)
        return self._best[skips]

    def shown(self, form: str) -> np.ndarray:
        return self.best(form)[:, : self.top_k]

    def written(self, form: str) -> Any:
        if form == "factors":
            users = pd.DataFrame(self.users).add_prefix("f").rename_axis("user")
            items = pd.DataFrame(self.items).add_prefix("f").rename_axis("item_id")
            return om.Factors(users, items, self.top_k, self.epsilon)
        best = self.best(form) if form == "ranks" else np.sort(self.shown(form), axis=1)
        user, rank = np.divmod(np.arange(best.size), best.shape[1])
        table = pd.DataFrame({"user": user, "item_id": best.ravel()})
        if form == "ranks":
            return om.Ranked(table.assign(rank=rank), self.top_k, self.epsilon)
        return om.Ranked(table.assign(probability=1 / self.top_k), epsilon=self.epsilon)


@dataclass
class World:
    """A logging policy is a recommender, or one distribution over the items for everyone."""

    reward: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Expected, of users and items.
    items: pd.DataFrame
    context: np.ndarray
    candidates: Mapping[str, Recommender]
    logging: Mapping[str, Recommender | np.ndarray]
    #: Draws rewards, given their expectations and their items. By default they are clicks.
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray] | None = None

    @cached_property
    def _by_item(self) -> np.ndarray:
        users, items = np.arange(len(self.context)), np.arange(len(self.items))
        parts = slices(len(users), 2**22 // len(items))
        return np.sum([self.reward(users[r, None], items).sum(axis=0) for r in parts], 0) / len(
            users
        )

    def value(self, policy: Recommender | np.ndarray, form: str) -> float:
        if isinstance(policy, np.ndarray):
            return float(policy @ self._by_item)
        own = self.reward(np.arange(len(self.context))[:, None], policy.shown(form)).mean()
        return float((1 - policy.epsilon) * own + policy.epsilon * self._by_item.mean())

    def log(self, logging: str, form: str, n_rounds: int, seed: int) -> pd.DataFrame:
        rng, policy, n_items = (
            np.random.default_rng([seed, n_rounds]),
            self.logging[logging],
            len(self.items),
        )
        user = rng.integers(len(self.context), size=n_rounds)
        if isinstance(policy, np.ndarray):
            item = rng.choice(n_items, n_rounds, p=policy)
            propensity = policy[item]
        else:
            shown = policy.shown(form)[user]
            item = shown[np.arange(n_rounds), rng.integers(policy.top_k, size=n_rounds)]
            item = np.where(
                rng.random(n_rounds) < policy.epsilon, rng.integers(n_items, size=n_rounds), item
            )
            propensity = (1 - policy.epsilon) * (shown == item[:, None]).mean(
                axis=1
            ) + policy.epsilon / n_items
        mean = self.reward(user, item)
        click = self.draw(rng, mean, item) if self.draw else 1 * (rng.random(n_rounds) < mean)
        log = pd.DataFrame(
            {"user": user, "item_id": item, "click": click, "propensity": propensity}
        )
        return log.join(pd.DataFrame(self.context[user]).add_prefix("x"))

    def stated(self, logging: str, form: str) -> Any:
        if isinstance(policy := self.logging[logging], np.ndarray):
            return pd.DataFrame({"item_id": self.items["item_id"], "probability": policy})
        return policy.written(form)

    def evaluate(
        self,
        logging: str,
        form: str,
        n_rounds: int,
        seed: int,
        estimators: list[str],
        names: Sequence[str] = (),
    ) -> om.Report:
        """Judge the candidates with these `names`, or else all of them, in one call."""
        log = self.log(logging, form, n_rounds, seed)
        return om.evaluate(
            log,
            self.items,
            {name: self.candidates[name].written(form) for name in names or self.candidates},
            None if form == "propensities" else self.stated(logging, form),
            propensity="propensity",
            context=list(log.filter(regex=r"^x\d")),
            estimators=estimators,
        )
