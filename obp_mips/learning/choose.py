"""From examples and an objective to a policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from ..host import lacking_torch
from ..log.covariates import Coding
from ..numerics.threads import one_blas_thread
from ..policies.lists import Lists
from ..policies.towers import Towers
from ..progress import phase
from .examples import Examples
from .greedy import Greedy, fit_personal
from .personal import Personal

OBJECTIVES = ("auto", "greedy", "likelihood", "mips", "potec")


@dataclass(frozen=True)
class LearnedPolicy:
    """`users` maps covariates to the users' vectors, and `items` has each item's vector."""

    objective: str
    coding: Coding
    users: Callable[[np.ndarray], np.ndarray]
    items: np.ndarray
    personal: Personal | None = None

    def towers(
        self, context: np.ndarray, words: dict[int, np.ndarray], user: np.ndarray | None = None
    ) -> Towers:
        """Return the towers for these contexts. With the `user` hashes, histories count too."""
        users = self.users(self.coding(context, words, None)).astype(np.float32)
        towers = Towers(users, self.items.astype(np.float32), np.ones(len(self.items), bool))
        if self.personal is None or user is None:
            return towers
        return self.personal.added_to(towers, user)


def check_objective(objective: object) -> None:
    if objective not in OBJECTIVES:
        raise ValueError(f"`objective` must be one of {OBJECTIVES}, but it is {objective!r}")
    if objective not in ("auto", "greedy") and not find_spec("torch"):
        raise lacking_torch(f"objective={objective!r}")


def best_items(towers: Towers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's `count` best items and their scores, with the best first."""
    lists: Lists = towers.lists(count, np.ones(len(towers.users), bool))
    assert lists.scores is not None
    order = np.argsort(lists.ranks.reshape(len(towers.users), -1), axis=1)
    items = np.take_along_axis(lists.items.reshape(order.shape), order, axis=1)
    scores = np.take_along_axis(lists.scores.reshape(order.shape), order, axis=1)
    return items, scores


def learn_policy(examples: Examples, objective: str) -> LearnedPolicy:
    """Learn a policy. "auto" is "greedy", since no validation rounds have shown a better one."""
    with one_blas_thread:
        if objective in ("auto", "greedy"):
            phase("fitting a reward model")
            greedy = Greedy.fit(examples)
            items = greedy.cautious_items(examples)
            personal = fit_personal(examples)
            return LearnedPolicy("greedy", examples.coding, greedy.model.users, items, personal)
        from .tuning import maximized  # Only the other objectives need torch.

        phase(f"learning by {objective}")
        users, items = maximized(examples, objective)
        return LearnedPolicy(objective, examples.coding, users, items)
