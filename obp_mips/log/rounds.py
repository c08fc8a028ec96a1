"""Rounds that were logged, checked once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..numerics import sampling
from ..numerics.categories import Columns, as_table, encode, group
from ..numerics.moments import N_GROUPS
from ..numerics.sampling import Rows
from ..validation import (
    MAX_MAGNITUDE,
    MIN_PROBABILITY,
    SUM_TOLERANCE,
    as_array,
    as_codes,
    as_finite,
    check_rows,
    require,
)
from .covariates import Coding

SAMPLE_ROUNDS = 2**17
#: Added to the number of the part of a counted round that is held out from learning.
HELD_OUT = 2**52
#: If the sample has only one counted round in this many, a model has all but never seen the others.
MANY = 100
_NOT_PER_ROUND = ("n_actions", "number", "action_embed", "coding", "left_out", "most_count")


@dataclass(frozen=True)
class Log:
    """A whole log, or some of its rounds.

    Attributes
    ----------
    number
        Each round's place in the whole log, on which all random choices are based.
    action_embed
        As the caller gave it. Only a whole log has it.
    context, words
        See `Coding`.
    cluster
        A hash of the unit, such as a user, within which rounds may depend on each other.
    keys
        For each policy table, the row that applies in each round: see `policies/keyed.py`.
    coding, left_out
        The coding of the whole log's covariates. By default it is fitted on these rounds, without
        the columns of the context that are left out.
    rewards
        Each reward by its number, if there are several. `reward` is then one of them.
    segment, request, slot
        The name of each round's segment; a hash of its list; and its position there, as a number.
    last_slot
        The last slot of each round's list, if lists differ in length.
    time
        See `times.py`.
    user
        A hash of the user, or 0 for a stranger.
    arm
        In an A/B test, the number of each round's arm. The control's is 0.
    count
        How many rounds each stands for, if not 1, and never more than `most_count`. Integers count
        equal rounds. Floats are sample weights: the log `is_thinned`, and the others were not seen.
    """

    reward: np.ndarray
    action: np.ndarray
    n_actions: int
    number: range | np.ndarray
    action_embed: pd.DataFrame | np.ndarray | None = None
    context: np.ndarray | None = None
    position: np.ndarray | None = None
    pscore: np.ndarray | None = None
    cluster: np.ndarray | None = None
    words: Mapping[int, np.ndarray] = field(default_factory=dict)
    keys: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    coding: Coding | None = None
    left_out: tuple[int, ...] = ()
    rewards: Mapping[int, np.ndarray] = field(default_factory=dict)
    segment: np.ndarray | None = None
    request: np.ndarray | None = None
    slot: np.ndarray | None = None
    last_slot: np.ndarray | None = None
    time: np.ndarray | None = None
    user: np.ndarray | None = None
    arm: np.ndarray | None = None
    count: np.ndarray | None = None
    most_count: float = 1

    @classmethod
    def checked(
        cls,
        reward: Any,
        action: Any,
        n_actions: int,
        action_embed: Any = None,
        context: Any = None,
        position: Any = None,
        pscore: Any = None,
        cluster: Any = None,
    ) -> Log:
        """Validate a caller's arrays, and return them as a whole log."""
        reward = np.ascontiguousarray(as_finite(reward, "reward", (1,)), np.float64)
        within = f"be within {MAX_MAGNITUDE:g} of 0"
        require(np.abs(reward) <= MAX_MAGNITUDE, "reward", within, reward)
        if len(reward) == 0:
            raise ValueError("`reward` must have at least one row, but the log is empty")
        per_row: dict[str, Any] = {"action": as_codes(action, "action", (1,), n_actions)}
        if action_embed is not None:
            per_row["action_embed"] = as_table(action_embed, "action_embed")
        if context is not None:
            per_row["context"] = as_finite(context, "context", (2,))
        if position is not None:
            per_row["position"] = as_codes(position, "position", (1,))
        if pscore is not None:
            pscore = per_row["pscore"] = as_finite(pscore, "pscore", (1,))
            valid = (pscore > 0) & (pscore <= 1 + SUM_TOLERANCE)
            require(valid, "pscore", "be above 0 and at most 1", pscore)
            require(pscore >= MIN_PROBABILITY, "pscore", f"be at least {MIN_PROBABILITY:g}", pscore)
        if cluster is not None:
            cluster = as_array(cluster, "cluster", (1,))
            require(~pd.isna(cluster), "cluster", "have no missing value", cluster)
            if cluster.dtype.kind == "f" and (cluster == np.rint(cluster)).all():
                cluster = cluster.astype(np.int64)
            per_row["cluster"] = pd.util.hash_array(cluster.astype(str).astype(object))
        for name, array in per_row.items():
            check_rows(len(array), name, len(reward))
        per_row["user"] = per_row.get("cluster")
        return cls(reward, n_actions=n_actions, number=range(len(reward)), **per_row)

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self), np.int64) if self.count is None else self.count

    @property
    def is_control(self) -> np.ndarray | None:
        return None if self.arm is None else self.arm == 0

    @property
    def n_rounds(self) -> int:
        return len(self) if self.count is None else round(self.count.sum())

    @property
    def is_thinned(self) -> bool:
        return self.count is not None and self.count.dtype.kind == "f"

    @property
    def has_many(self) -> bool:
        """Whether each row stands for so many equal rounds that the sample holds almost none."""
        return self.count is not None and not self.is_thinned and self.most_count >= MANY

    def unthinned(self) -> Log:
        """Return a uniform sample of a thinned log's rounds, for a test that needs true counts."""
        return self.uncounted() if self.is_thinned else self

    def uncounted(self) -> Log:
        """Return single rounds, each drawn with a chance of its count over `most_count`."""
        if self.count is None:
            return self
        rows = np.flatnonzero(self.uniforms(0, "uncounted") * self.most_count < self.count)
        most_count = 1 if self.is_thinned else self.most_count
        return replace(self.take(rows), count=None, most_count=most_count)

    @property
    def all_rewards(self) -> list[np.ndarray]:
        return list(self.rewards.values()) or [self.reward]

    @property
    def commonest_reward(self) -> int:
        """The number of the reward that is most often not 0."""
        return int(np.argmax(np.count_nonzero(self.all_rewards, axis=1)))

    def with_reward(self, number: int) -> Log:
        """Return the log with this one of its `rewards` as its `reward`."""
        return replace(self, reward=self.rewards[number]) if self.rewards else self

    def rows_in(self, segments: frozenset[str]) -> np.ndarray:
        return np.flatnonzero(pd.Index(self.segment).isin(segments))

    def take(self, rows: Rows) -> Log:
        if isinstance(rows, slice) or not isinstance(self.number, range):
            number = self.number[rows]
        else:
            number = self.number.start + rows
        return self._mapped(lambda column: _taken(column, rows), number, self)

    def by_key(self) -> Log:
        """Return the rounds sorted by their row in the largest policy table, to read it faster."""
        if not self.keys:
            return self
        key = max((column for column in self.keys.values() if column.ndim == 1), key=np.max)
        key = key >> max(0, int(key.max()).bit_length() - 18)  # Near keys are as good as equal.
        order, _ = group(key, key.max() + 1)
        return self.take(order)

    def __add__(self, other: Log) -> Log:
        number = np.concatenate([sampling.as_integers(log.number) for log in (self, other)])
        return self._mapped(lambda *pair: np.concatenate(pair), number, self, other)

    def _mapped(self, function: Callable[..., np.ndarray], number: Any, *logs: Log) -> Log:
        """Return a log in which each per-round array is `function` of that array in the `logs`."""

        def apply(values: list[Any]) -> Any:
            if isinstance(values[0], Mapping):
                return {key: function(*(arrays[key] for arrays in values)) for key in values[0]}
            return None if values[0] is None else function(*values)

        names = (spec.name for spec in fields(self) if spec.name not in _NOT_PER_ROUND)
        columns = {name: apply([getattr(log, name) for log in logs]) for name in names}
        return replace(self, number=number, action_embed=None, **columns)

    def sample(self, most: int) -> np.ndarray:
        """Return the rows of a uniform sample. A smaller sample is a subset of a larger one."""
        return sampling.sample(self.number, most)

    def uniforms(self, seed: int, purpose: str, by_cluster: bool = False) -> np.ndarray:
        if by_cluster and self.cluster is not None:
            return sampling.uniforms(self.cluster, seed, purpose)
        return sampling.uniforms(sampling.as_integers(self.number), seed, purpose)

    def folds(self, n_folds: int, seed: int) -> np.ndarray:
        """Return each round's fold for cross-fitting. All rounds of a cluster share one."""
        if self.cluster is not None:
            return (self.uniforms(seed, "folds", by_cluster=True) * n_folds).astype(np.int8)
        if self.has_many:
            return np.zeros(len(self), np.int8)
        run, place = np.divmod(sampling.as_integers(self.number), n_folds)
        return ((place + sampling.uniforms(run, seed, "folds") * n_folds) % n_folds).astype(np.int8)

    def independent_rows(self) -> np.ndarray:
        """Return one row of each cluster, for a test that needs independent rounds."""
        if self.cluster is None:
            return np.arange(len(self))
        order = np.argsort(self.uniforms(0, "independent"))
        return np.sort(order[~pd.Index(self.cluster[order]).duplicated()])

    @cached_property
    def group(self) -> np.ndarray | None:
        """Each round's group of clusters: see `Moments`."""
        return None if self.cluster is None else (self.cluster % N_GROUPS).astype(np.uint16)

    @property
    def given_embedding(self) -> pd.DataFrame | np.ndarray:
        if self.action_embed is None:
            raise ValueError(
                "`action_embed` must be given, but it is None. OBP's OffPolicyEvaluation does not "
                "take it from the feedback, and EmbeddingOffPolicyEvaluation does. If every item "
                "has fixed features, pass weight_model=CatalogWeights(action_features) instead"
            )
        return self.action_embed

    @cached_property
    def embedding(self) -> Columns:
        return encode(self.given_embedding, "action_embed")

    @cached_property
    def action_counts(self) -> np.ndarray:
        if self.count is None:
            return np.bincount(self.action, minlength=self.n_actions)
        return np.bincount(self.action, self.count, self.n_actions).astype(self.count.dtype)

    def covariates(self, rows: Rows = slice(None)) -> np.ndarray:
        """Return the context and the position of these rounds, as a numeric matrix."""
        return self.fitted_coding(*self._coding_inputs(rows))

    @cached_property
    def fitted_coding(self) -> Coding:
        if self.coding is not None:
            return self.coding
        rows = self.bounded_rows
        action = self.action[rows]
        unit = np.arange(len(action)) if self.cluster is None else self.cluster[rows]
        return Coding(*self._coding_inputs(rows), action, unit, self.left_out)

    @cached_property
    def bounded_rows(self) -> Rows:
        """The rows that models are fitted on and checks are made on."""
        return slice(None) if len(self) <= SAMPLE_ROUNDS else self.sample(SAMPLE_ROUNDS)

    def _coding_inputs(
        self, rows: Rows
    ) -> tuple[np.ndarray, Mapping[int, np.ndarray], np.ndarray | None]:
        context = np.empty((len(self), 0)) if self.context is None else self.context
        position = None if self.position is None else self.position[rows]
        return context[rows], {j: words[rows] for j, words in self.words.items()}, position


def _taken(column: np.ndarray, rows: Rows) -> np.ndarray:
    """Return these rows of a column. A column that is one broadcast value stays broadcast."""
    if isinstance(rows, slice):
        return column[rows]
    if column.strides == (0,) and len(column):
        return np.broadcast_to(column[0], len(rows))
    return column.take(rows, axis=0) if column.flags.c_contiguous else column[rows]
