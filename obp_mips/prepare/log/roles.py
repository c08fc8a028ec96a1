"""The columns of the log that have a role, and their cells, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...numerics.sampling import as_integers
from ...read.labels import as_id, as_text, combined, hashed, small_hashes
from ...read.table import Table
from ...validation import MAX_MAGNITUDE, MIN_PROBABILITY

MAX_SLOTS = 1000
NO_SEGMENT = "(empty)"


@dataclass(frozen=True)
class Roles:
    """The name of the log's column for each role.

    `place` counts the slots of a row that held a list, and so shows where each list starts.
    """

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
    user: tuple[str, ...] | None = None  # The columns that name the user, where that is needed.

    @property
    def of_the_round(self) -> list[str]:
        """The columns whose values are not known until an item is chosen."""
        others = [self.propensity, self.count, self.sample_weight]
        return [self.action, *self.rewards, *filter(None, others)]

    @property
    def columns(self) -> list[str]:
        others = [self.position, self.cluster, self.request, self.place, self.arm]
        return [*self.of_the_round, *filter(None, others), *self.by, *(self.user or ())]

    @property
    def has_lists(self) -> bool:
        return bool(self.request or self.place)

    @property
    def has_whole_lists(self) -> bool:
        """Whether the log has lists with numbered slots, of which thinning has removed none."""
        return bool(self.has_lists and self.position and not self.sample_weight)


def decode_roles(roles: Roles, table: Table, number: range | np.ndarray) -> dict[str, Any]:
    """Return the fields of a `Log` for the table's rows, whose rounds have these numbers."""
    rewards = [_reward(table, name) for name in roles.rewards]
    decoded: dict[str, Any] = {"reward": rewards[0]}
    if len(rewards) > 1:
        decoded["rewards"] = dict(enumerate(rewards))
    if roles.propensity is not None:
        decoded["pscore"] = _propensity(table, roles.propensity)
    if roles.request is not None:
        decoded["request"] = _units(table, roles.request, "no request")
    elif roles.place is not None:
        starts = as_integers(number) - table.column(roles.place).to_numpy()
        decoded["request"] = hashed(as_text(pa.array(starts)))
    decoded["cluster"] = decoded.get("request")
    if roles.cluster is not None:
        decoded["cluster"] = _units(table, roles.cluster, "no value to cluster by")
    if roles.has_lists and roles.position is not None:
        decoded["slot"] = slot_numbers(table, roles.position)
    if roles.user is not None:
        decoded["user"] = unit_hashes(table, roles.user)
    if roles.by:
        decoded["segment"] = _segments(table, roles.by)
    return decoded


def unit_hashes(table: Table, names: Sequence[str]) -> np.ndarray:
    """Return a hash of each row's user, request or cluster. It is 0 if a cell is empty."""

    def of_cells(cells: pa.Array) -> np.ndarray:
        small = small_hashes(cells)
        return hashed(as_id(cells)) if small is None else small

    by_column = [table.map(name, of_cells) for name in names]
    return combined(by_column or [np.ones(table.n_rows, np.uint64)])


def slot_numbers(table: Table, name: str) -> np.ndarray:
    slot = table.numbers(name)
    is_valid = (slot >= 0) & (slot <= MAX_SLOTS) & (slot == np.rint(slot))
    what = f"a slot that is not a whole number from 0 to {MAX_SLOTS}, as a list needs"
    table.refuse(~is_valid, [name], what)
    return slot.astype(np.int16)


def _units(table: Table, name: str, lacking: str) -> np.ndarray:
    hashes = unit_hashes(table, [name])
    table.refuse(hashes == 0, [name], lacking)
    return hashes


def _segments(table: Table, names: Sequence[str]) -> np.ndarray:
    labels = [as_id(table.column(name)).fill_null(NO_SEGMENT) for name in names]
    if len(names) > 1:  # Quote any label with a comma, or two segments could be spelled alike.
        labels = [pc.replace_substring_regex(x, r'(?s)^(.*(, |").*)$', r'"\1"') for x in labels]
    coded = pc.binary_join_element_wise(*labels, ", ").dictionary_encode()
    return coded.dictionary.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()]


def _reward(table: Table, name: str) -> np.ndarray:
    reward = table.numbers(name)
    if not -MAX_MAGNITUDE <= reward.min() <= reward.max() <= MAX_MAGNITUDE:
        what = "a reward that is missing or is not a finite number"
        table.refuse(~np.isfinite(reward), [name], what)
        what = f"a reward beyond the limit of {MAX_MAGNITUDE:g}"
        table.refuse(np.abs(reward) > MAX_MAGNITUDE, [name], what)
    return reward


def _propensity(table: Table, name: str) -> np.ndarray:
    pscore = table.numbers(name)
    what = "a propensity that is not a number above 0 and at most 1"
    table.refuse(~((pscore > 0) & (pscore <= 1 + 1e-6)), [name], what)
    what = f"a propensity below the limit of {MIN_PROBABILITY:g}"
    table.refuse(pscore < MIN_PROBABILITY, [name], what)
    return pscore
