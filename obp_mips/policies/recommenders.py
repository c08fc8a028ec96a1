"""Policies as recommenders write them: the tables, and the rule by which they are served."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ..checks import check_integer, check_number


class _Served:
    top_k: int | None
    epsilon: float
    temperature: float | None

    def __post_init__(self) -> None:
        if self.top_k is not None:
            check_integer(self.top_k, "top_k", 1)
        check_number(self.epsilon, "epsilon", 0, 1, closed=True)
        if self.temperature is not None:
            check_number(self.temperature, "temperature", 0, math.inf)


@dataclass(frozen=True, eq=False)
class Ranked(_Served):
    """A ranked list for each user or other key, as a candidate or as `logging` in `evaluate`.

    With no `top_k` or `temperature`, the best item is shown; if the log has a `position`, the r-th
    best is shown in the r-th slot. Of items with equal scores, the one that comes first in the item
    table is the better. Pass long lists: the estimator learns from ranks that are never shown.

    Parameters
    ----------
    table
        The item id, any key columns that it shares with the log, and `rank` (from 0 or 1) or
        `score`. If it has both, `rank` gives the order. A table with `probability` in their place
        takes only `epsilon`.
    top_k
        Show one of the k best at random.
    epsilon
        The share of slots that show a uniformly random item of the whole item table instead.
    temperature
        Show an item with probability proportional to exp(score / temperature): one of the list, or
        of its `top_k`.
    """

    table: Any
    top_k: int | None = None
    epsilon: float = 0.0
    temperature: float | None = None


@dataclass(frozen=True, eq=False)
class Factors(_Served):
    """A policy that ranks every item by the dot product of a user's vector and the item's.

    Parameters
    ----------
    users, items
        Tables with the log's key columns or the item id, and a vector: a list column, JSON text, or
        numbered columns such as `f0`, `f1`. An item with no vector is not ranked.
    top_k, epsilon, temperature
        As in `Ranked`.
    """

    users: Any
    items: Any
    top_k: int | None = None
    epsilon: float = 0.0
    temperature: float | None = None
