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
from .greedy import Greedy, personal
from .personal import Personal

OBJECTIVES = ("auto", "greedy", "likelihood", "mips", "potec")


@dataclass(frozen=True)
class LearnedPolicy:
    """`users` maps covariates to their vectors."""

    objective: str
    coding: Coding
    users: Callable[[np.ndarray], np.ndarray]
    items: np.ndarray
    personal: Personal | None = None

    def towers(
        self, context: np.ndarray, words: dict[int, np.ndarray], user: np.ndarray | None = None
    ) -> Towers:
        users, items = self.users(self.coding(context, words, None)), self.items
        towers = Towers(
            users.astype(np.float32), items.astype(np.float32), np.ones(len(items), bool)
        )
        return (
            towers
            if self.personal is None or user is None
            else self.personal.added_to(towers, user)
        )


def check_objective(objective: object) -> None:
    if objective not in OBJECTIVES:
        raise ValueError(f"`objective` must be one of {OBJECTIVES}, but it is {objective!r}")
    if objective not in ("auto", "greedy") and not find_spec("torch"):
        raise lacking_torch(f"objective={objective!r}")


def best_items(towers: Towers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each user's best items and their scores, from the first."""
    lists: Lists = towers.lists(count, np.ones(len(towers.users), bool))
    assert lists.scores is not None
    order = np.argsort(lists.ranks.reshape(len(towers.users), -1), axis=1)
    items, scores = (
        np.take_along_axis(v.reshape(order.shape), order, 1) for v in (lists.items, lists.scores)
    )
    return items, scores


def learn_policy(examples: Examples, objective: str) -> LearnedPolicy:
    """For "auto" it is the greedy one: no validation rounds have shown another to be better."""
    with one_blas_thread:
        if objective in ("auto", "greedy"):
            phase("fitting a reward model")
            greedy = Greedy.fit(examples)
            given = greedy.model.users, greedy.cautious(examples), personal(examples)
            return LearnedPolicy("greedy", examples.coding, *given)
        from .tuning import maximized  # Only these need torch.

        phase(f"learning by {objective}")
        return LearnedPolicy(objective, examples.coding, *maximized(examples, objective))
