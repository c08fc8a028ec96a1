"""The columns of the log that have a role, and their cells, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ..checks import MAX_MAGNITUDE, MIN_PROBABILITY
from ..numerics.sampling import as_integers
from .faults import Faults
from .labels import as_id, as_text, combined, hashed, mask, small_hashes
from .numbers import as_numbers
from .read.part import Chunk

MAX_SLOTS = 1000
NO_SEGMENT = "(empty)"


@dataclass(frozen=True)
class Roles:
    """`place` counts the slots of a row that held a list, and so shows where each list starts."""

    action: str
    rewards: tuple[str, ...]
    propensity: str | None = None
    position: str | None = None
    cluster: str | None = None
    request: str | None = None
    by: tuple[str, ...] = ()
    place: str | None = None
    count: str | None = None
    sample_weight: str | None = None
    arm: str | None = None
    id_lists: tuple[str, ...] = ()  # The rewards that list the items which earned them.
    user: tuple[str, ...] | None = None  # The columns that name the user, where that is needed.

    @property
    def of_the_round(self) -> list[str]:
        """Those that are not known until an item is chosen."""
        return [
            self.action,
            *self.rewards,
            *filter(None, [self.propensity, self.count, self.sample_weight]),
        ]

    @property
    def columns(self) -> list[str]:
        others = [
            self.position,
            self.cluster,
            self.request,
            *self.by,
            self.place,
            self.arm,
            *(self.user or ()),
        ]
        return [*self.of_the_round, *filter(None, others)]

    @property
    def has_lists(self) -> bool:
        return bool(self.request or self.place)


def decode_rounds(
    roles: Roles, chunk: Chunk, number: range | np.ndarray, faults: Faults
) -> dict[str, Any]:
    """Fields of a `Log`, whose rounds have these numbers."""
    rewards = [_reward(chunk, name, faults) for name in roles.rewards]
    decoded: dict[str, Any] = {"reward": rewards[0]}
    if len(rewards) > 1:
        decoded["rewards"] = dict(enumerate(rewards))
    if roles.propensity is not None:
        decoded["pscore"] = _propensity(chunk, roles.propensity, faults)
    if roles.request is not None:
        decoded["request"] = request_of(chunk, roles.request, faults)
    elif roles.place is not None:
        starts = as_integers(number) - chunk.columns[roles.place].to_numpy()
        decoded["request"] = hashed(as_text(pc.cast(starts, "int64")))
    decoded["cluster"] = decoded.get("request")
    if roles.cluster is not None:
        decoded["cluster"] = _unit(chunk, roles.cluster, "no value to cluster by", faults)
    if roles.has_lists and roles.position is not None:
        decoded["slot"] = slot_numbers(chunk, roles.position, faults)
    if roles.user is not None:
        decoded["user"] = user_hashes(chunk, roles.user)
    if roles.by:
        parts = (as_id(chunk.columns[name]).fill_null(NO_SEGMENT) for name in roles.by)
        if len(roles.by) > 1:  # Otherwise two segments could be spelled alike.
            parts = (
                pc.replace_substring_regex(own, r'(?s)^(.*(, |").*)$', r'"\1"') for own in parts
            )
        coded = pc.binary_join_element_wise(*parts, ", ").dictionary_encode()
        decoded["segment"] = coded.dictionary.to_numpy(zero_copy_only=False)[
            coded.indices.to_numpy()
        ]
    return decoded


def user_hashes(chunk: Chunk, names: tuple[str, ...]) -> np.ndarray:
    """A hash, which is 0 for a stranger."""
    each = [_unit(chunk, name, "", Faults()) for name in names]
    return combined(each or [np.ones(len(chunk), np.uint64)])


def request_of(chunk: Chunk, name: str, faults: Faults) -> np.ndarray:
    return _unit(chunk, name, "no request", faults)


def slot_numbers(chunk: Chunk, name: str, faults: Faults) -> np.ndarray:
    decoded = as_numbers(chunk.columns[name], chunk.decimal)
    valid = (decoded >= 0) & (decoded <= MAX_SLOTS) & (decoded == np.rint(decoded))
    what = f"a slot that is not a whole number from 0 to {MAX_SLOTS}, as a list needs"
    faults.note(chunk, ~valid, [name], what)
    return np.where(valid, decoded, 1).astype(np.int16)


def _reward(chunk: Chunk, name: str, faults: Faults) -> np.ndarray:
    reward = as_numbers(chunk.columns[name], chunk.decimal)
    if not -MAX_MAGNITUDE <= reward.min() <= reward.max() <= MAX_MAGNITUDE:
        is_finite, what = np.isfinite(reward), "a reward that is missing or is not a finite number"
        faults.note(chunk, ~is_finite, [name], what)
        what = f"a reward beyond the limit of {MAX_MAGNITUDE:g}"
        faults.note(chunk, is_finite & (np.abs(reward) > MAX_MAGNITUDE), [name], what)
    return reward


def _propensity(chunk: Chunk, name: str, faults: Faults) -> np.ndarray:
    pscore = as_numbers(chunk.columns[name], chunk.decimal)
    what = "a propensity that is not a number above 0 and at most 1"
    faults.note(chunk, ~((pscore > 0) & (pscore <= 1 + 1e-6)), [name], what)
    what = f"a propensity below the limit of {MIN_PROBABILITY:g}"
    faults.note(chunk, (pscore > 0) & (pscore < MIN_PROBABILITY), [name], what)
    return pscore


def _unit(chunk: Chunk, name: str, lacking: str, faults: Faults) -> np.ndarray:
    column = chunk.columns[name]
    if (small := small_hashes(column)) is not None:
        return small
    text = as_id(column)
    faults.note(chunk, mask(text.is_null()), [name], lacking)
    return hashed(text)
