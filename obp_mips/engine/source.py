"""Where the engine gets its rounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ..log import Log
from ..log.rounds import HELD_OUT
from ..policies import Policy, PolicyRows

T = TypeVar("T")


class Source(Protocol):
    def scan(self, aggregate: Callable[[Log], T]) -> T:
        """The sum of `aggregate` over batches that hold each round once. It may run elsewhere."""

    def label(self, action: int) -> object:
        """What the user calls an action."""

    def place(self, number: int) -> str:
        """Where the user finds a round."""


@dataclass(frozen=True)
class Whole:
    """A log of one part, held in memory. The engine keeps its work on it between passes."""

    log: Log

    def scan(self, aggregate: Callable[[Log], T]) -> T:
        return aggregate(self.log)

    def label(self, action: int) -> object:
        return action

    def place(self, number: int) -> str:
        return f"row {number}"


@dataclass(frozen=True)
class Share:
    """A source's rounds, or whole clusters, whose random number is from `low` to `high`."""

    source: Source
    low: float
    high: float
    seed: int

    def scan(self, aggregate: Callable[[Log], T]) -> T:
        of_share = partial(_aggregate_share, aggregate, self.low, self.high, self.seed)
        return self.source.scan(of_share)

    def label(self, action: int) -> object:
        return self.source.label(action)

    def place(self, number: int) -> str:
        return self.source.place(number)


def _aggregate_share(
    aggregate: Callable[[Log], Any], low: float, high: float, seed: int, log: Log
) -> Any:
    drawn = log.uniforms(seed, "holdout", by_cluster=True)
    is_in = (low <= drawn) & (drawn < high)
    if log.count is not None and log.cluster is None and not log.is_thinned:
        # Each of a row's rounds has its own number.
        from scipy.stats import binom  # It is slow to import.

        count = binom.ppf(drawn, log.count, high) - binom.ppf(drawn, log.count, low)
        is_in = count > 0
        number = np.asarray(log.number) + (HELD_OUT if high < 1 else 0)
        log = replace(log, count=count.astype(np.int64), number=number)
    rows = np.flatnonzero(is_in)
    return aggregate(log.take(rows)) if len(rows) else None


class WholePolicy(Policy):
    """A policy with a row for each round of a whole log, which also serves any sample of it."""

    def __init__(self, rows: PolicyRows) -> None:
        self._rows, self.n_actions = rows, rows.n_actions

    def at(self, log: Log, name: str) -> PolicyRows:
        if self._rows.needs_scan and len(log) < len(self._rows):
            _ = self._rows.logged  # So that an error gives its row in the whole log.
        return self._rows.during(log)
