"""Policies as recommenders write them: the tables, and the rule by which they are served."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..log.times import duration
from ..validation import check_integer, check_number

#: What `skip` can take from the log itself. The second includes the first.
LOG_SKIPS = ("clicked", "shown")


class _Recommender:
    """The serving options that `Ranked` and `Factors` share, and their checks."""

    top_k: int | None
    epsilon: float
    temperature: float | None
    fallback: Any
    explore_slots: Sequence[int] | None
    distinct: bool
    beyond_pool: bool

    def __post_init__(self) -> None:
        if self.top_k is not None:
            check_integer(self.top_k, "top_k", 1)
        check_number(self.epsilon, "epsilon", 0, 1, closed=True)
        if self.temperature is not None:
            check_number(self.temperature, "temperature", 0, math.inf)
        for name in ("distinct", "beyond_pool"):
            flag = getattr(self, name)
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False, but it is {flag!r}")
        if self.explore_slots is not None:
            slots = np.ravel(self.explore_slots).tolist()
            for slot in slots:
                check_integer(slot, "explore_slots", 0)
            if slots and not self.epsilon:
                raise ValueError(
                    "`explore_slots` needs an `epsilon` above 0, but it is 0. It is 1 if those "
                    "slots always show a random item"
                )
            object.__setattr__(self, "explore_slots", tuple(slots))
        self._check_fallback()

    def _check_fallback(self) -> None:
        if isinstance(self.fallback, Retrained):
            raise TypeError(
                "`fallback` must be `Ranked`, `Factors` or a table, but it is `Retrained`"
            )
        if not isinstance(self.fallback, _Recommender):
            return
        for name in ("skip", "explore_slots", "distinct", "beyond_pool"):
            option = getattr(self.fallback, name)
            is_set = option is not None and option is not False
            if is_set and not _is_same(option, getattr(self, name)):
                raise ValueError(
                    f"A `fallback` is served with its policy's `{name}`, but it has another. Give "
                    "it to the policy"
                )


def _is_same(first: Any, second: Any) -> bool:
    """Compare plain options by value, and anything else, such as a table, by identity."""
    if first is second:
        return True
    return isinstance(first, str | tuple | bool) and type(second) is type(first) and first == second


@dataclass(frozen=True, eq=False)
class Ranked(_Recommender):
    """A ranked list for each user or other key, as a candidate or as `logging` in `evaluate`.

    With no `top_k` or `temperature`, the best item is shown; if the log has a `position`, the r-th
    best is shown in the r-th slot. Of items with equal scores, the one that comes first in the item
    table is the better. Pass long lists: the estimator learns from ranks that are never shown.

    Parameters
    ----------
    table
        The item id, any key columns that it shares with the log, and `rank` (from 0 or 1) or
        `score`. If it has both, `rank` gives the order. Or a row for each user, with a list of
        items in order, or of records with scores. Or NumPy arrays: `ids`, `(ids, scores)` or
        `(user_ids, ids, scores)`. A table with `probability` in their place takes no `top_k` or
        `temperature`. With a column `valid_from`, each round uses its key's latest list from at or
        before its time. Or a function, which gets a DataFrame of rows to score and returns a score
        for each. Its columns are the user, the context, and those of the users' and items' tables.
    top_k
        Show one of the k best at random.
    epsilon
        The share of slots that show a uniformly random item instead: of the pool, or else of the
        item table, as far as it is in stock.
    temperature
        Show an item with probability proportional to exp(score / temperature): one of the list, or
        of its `top_k`.
    skip
        What to pass over, as it stood before each round: the items that the user had "clicked" or
        been "shown" in the log, or a table of key columns, the item id and perhaps a time; or a
        list of both. The rule and the exploration apply to the items that are left.
    fallback
        The policy for keys with no list, and for slots that a list cannot fill: a table, `Ranked`,
        `Factors` or "uniform".
    explore_slots
        The values of `position` to which `epsilon` applies. The other slots keep their items.
    distinct
        No item twice in a request: `top_k` and `temperature` draw without replacement, and
        exploration draws among the items that no other slot holds.
    beyond_pool
        It has its own retrieval, and may choose outside the `pool`.
    """

    table: Any
    top_k: int | None = None
    epsilon: float = 0.0
    temperature: float | None = None
    _: KW_ONLY
    skip: Any = None
    fallback: Any = None
    explore_slots: Sequence[int] | None = None
    distinct: bool = False
    beyond_pool: bool = False


@dataclass(frozen=True, eq=False)
class Factors(_Recommender):
    """A policy that ranks every item by the dot product of a user's vector and the item's.

    Parameters
    ----------
    users, items
        Tables with the log's key columns or the item id, and a vector: a list column, JSON text, or
        numbered columns such as `f0`, `f1`. An item with no vector is not ranked. Either table may
        have `valid_from`, and the items a `bias`. Or NumPy arrays, in memory or as files: the
        vectors, whose ids are then their row numbers, or a tuple of them with their ids or biases.
    top_k, epsilon, temperature, skip, fallback, explore_slots, distinct, beyond_pool
        As in `Ranked`.
    """

    users: Any
    items: Any
    top_k: int | None = None
    epsilon: float = 0.0
    temperature: float | None = None
    _: KW_ONLY
    skip: Any = None
    fallback: Any = None
    explore_slots: Sequence[int] | None = None
    distinct: bool = False
    beyond_pool: bool = False


@dataclass(frozen=True, eq=False)
class Retrained:
    """A policy that is trained again at regular cutoffs, each time on the log's rows before it.

    The first cutoff is `start` or `trained_until`, or else one step after the log begins.

    Parameters
    ----------
    train
        Takes those rows as a pandas DataFrame, and returns `Ranked`, `Factors` or a policy's table,
        which serves until the next cutoff.
    every
        The step: a `timedelta`, or text such as "7d", "12h" or "2 weeks".
    """

    train: Callable[[pd.DataFrame], Any]
    every: Any

    def __post_init__(self) -> None:
        if not callable(self.train):
            raise TypeError(f"`train` must be a function, but it is a {type(self.train).__name__}")
        if duration(self.every) <= 0:
            raise ValueError(
                f"`every` must be a span such as '7d' or '12h', but it is {self.every!r}"
            )


def skips_of(rule: Ranked | Factors) -> tuple[str | None, list[Any]]:
    """Split `skip` into what it takes from the log (one of `LOG_SKIPS`, or None) and its tables."""
    if rule.skip is None:
        return None, []
    skips = rule.skip if isinstance(rule.skip, list | tuple) else [rule.skip]
    words, tables = [], []
    for skip in skips:
        if isinstance(skip, str) and skip in LOG_SKIPS:
            words.append(skip)
        else:
            tables.append(skip)
    return max(words, key=LOG_SKIPS.index, default=None), tables
