"""A batch of the log's rows, checked and turned into rounds. Each row gets one outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..log import Log
from ..log.covariates import labels
from ..log.times import END_OF_TIME, NO_TIME, extent
from ..numerics.sampling import as_integers
from ..outcomes import Outcome
from ..policies.keyed import PERIOD, POOL
from ..policies.picks import STATED
from ..policies.predictions import PREDICTED
from ..policies.served import Served
from ..read.labels import as_id, as_text, hashed
from ..read.numbers import EXACT_INTEGERS
from ..read.table import Table
from ..read.vectors import vectors_in
from ..read.vocabulary import Vocabulary
from ..validation import MAX_MAGNITUDE, some
from .anomalies import AnomalousRounds, Fault
from .inputs import Inputs
from .items.catalogue import TOO_LARGE
from .log.counts import counts_in, weights_in
from .log.keys import NO_VERSION
from .log.roles import decode_roles
from .policies.serving import PolicyTable


@dataclass
class RawRows:
    """The rows of a batch that are still in, and what is known of them so far.

    Attributes
    ----------
    count
        How many rounds each row stands for, if the log says.
    left_out
        The outcomes of the other rows, each with the number of rounds that it stands for.
    anomalies
        The numbers of the rows that have each fault.
    """

    table: Table
    number: range | np.ndarray
    count: np.ndarray | None = None
    time: np.ndarray | None = None
    keys: dict[Hashable, np.ndarray] = field(default_factory=dict)
    left_out: list[tuple[Outcome, float]] = field(default_factory=list)
    anomalies: dict[Fault, np.ndarray] = field(default_factory=dict)
    extent: tuple[int, int] = (END_OF_TIME, NO_TIME)  # Of every row's time.
    n_untimed: int = 0

    @property
    def n_rounds(self) -> int:
        return self.table.n_rows if self.count is None else round(self.count.sum())

    def drop(self, why: str, rows: np.ndarray) -> None:
        """Leave out the rows in the mask `rows`. `why` completes "3 rounds ..."."""
        if not rows.any():
            return
        n_rounds = rows.sum() if self.count is None else self.count[rows].sum()
        self.left_out.append((self.table.outcome(why, rows), n_rounds))
        self.table = self.table.filter(~rows)
        self.number = as_integers(self.number)[~rows]
        self.count = None if self.count is None else self.count[~rows]
        self.time = None if self.time is None else self.time[~rows]
        self.keys = {name: key[~rows] for name, key in self.keys.items()}


@dataclass(frozen=True)
class Decoder:
    """Turns batches of the log's table into rounds: numbers and codes, with no names or ids.

    If it `only_trains`, the rounds are used only to fit the reward model, and no policy is
    evaluated on them.
    """

    inputs: Inputs
    last_slots: np.ndarray | None  # By the round's number.
    only_trains: bool

    @classmethod
    def of(cls, inputs: Inputs, only_trains: bool = False) -> Decoder:
        roles = inputs.roles
        last_slots = inputs.log.last_slots() if roles.has_whole_lists else None
        return cls(inputs, last_slots, only_trains)

    @property
    def _policies(self) -> list[PolicyTable]:
        if self.only_trains:
            return [table for table, _ in self.inputs.factors]
        return [*self.inputs.policies, *self.inputs.twins.values()]

    def decode(self, batch: RawRows) -> Log | None:
        """Return the batch's rounds, or None if every row was left out.

        Their `keys` hold each policy's row, the kind of any anomaly, and the facets.
        """
        inputs = self.inputs
        self._drop_unjudged(batch)
        self._find_keys(batch)
        table = batch.table
        if not table.n_rows:
            return None
        batch.n_untimed = 0 if batch.time is None else np.count_nonzero(batch.time == NO_TIME)
        self._check_ids(table)
        action = inputs.items.find(table, inputs.roles.action)
        table.refuse(action < 0, [inputs.roles.action], inputs.items.lacking)
        fields = self._role_fields(table, batch.number)
        self._find_rows(batch)
        fields["context"], fields["words"] = context_of(inputs, table, batch.keys)
        log = Log(
            action=action,
            n_actions=len(inputs.items),
            number=batch.number,
            time=batch.time,
            **fields,
        )
        if not self.only_trains:
            anomalous = AnomalousRounds(inputs, table, replace(log, keys=batch.keys))
            batch.keys["anomalous"] = anomalous.kinds()
            batch.anomalies = anomalous.faults
            batch.keys |= self._facets(batch)
            if anomalous.stated is not None:
                batch.keys[STATED] = anomalous.stated
        return replace(log, keys=batch.keys)

    def _drop_unjudged(self, batch: RawRows) -> None:
        """Read each row's count and time, and drop the rows that are not to be judged."""
        inputs, log, roles = self.inputs, self.inputs.log, self.inputs.roles
        if roles.count:
            batch.count = counts_in(batch.table, roles.count)
            batch.drop("have a count of 0", batch.count == 0)
        elif roles.sample_weight:
            batch.count = weights_in(batch.table, roles.sample_weight)
        span = inputs.span
        if span and self.only_trains:
            span = span.earlier
        if span:
            batch.time = log.times(batch.table, is_needed=span.is_strict)
            batch.extent = extent(batch.time)
            is_in = np.ones(len(batch.time), bool)
            for why, is_out in span.outside(batch.time):
                batch.drop(why, is_out[is_in])
                is_in &= ~is_out
        for why, rows in inputs.events.anonymous.items():
            batch.drop(why, np.isin(as_integers(batch.number), rows))
        is_by_slot = any(table.policy.first_slot is not None for table in inputs.policies)
        uses_slots = is_by_slot or (roles.has_lists and roles.position)
        if uses_slots and log.slots[0] == 1 and log.slot_counts[0]:
            why = "have position 0, though the lists count from 1"
            batch.drop(why, batch.table.numbers(roles.position or "") == 0)
        if inputs.users:
            inputs.users.check(batch.table)

    def _find_keys(self, batch: RawRows) -> None:
        """Store each round's key of each policy. Drop the round if any has no version yet."""
        for table in self._policies:
            batch.keys[table.policy.token] = key = table.keys.find(batch.table, batch.time)
            if table.fallbacks is None and (table.keys.versions is not None or self.only_trains):
                why = f"have a key with no version in {table.name} at their time"
                batch.drop(why, key < 0 if self.only_trains else key == NO_VERSION)

    def _check_ids(self, table: Table) -> None:
        inputs, roles = self.inputs, self.inputs.roles
        covariates = filter(None, [roles.position, *inputs.context])
        categorical = [name for name in covariates if table.is_label(name)]
        names = [roles.cluster, roles.request, *roles.by, *categorical, *inputs.key_columns]
        table.check_ids([name for name in names if name])

    def _role_fields(self, table: Table, number: range | np.ndarray) -> dict[str, Any]:
        """Return the fields of a `Log` that come from the columns with a role."""
        roles = self.inputs.roles
        if self.only_trains:
            roles = replace(roles, propensity=None, arm=None)
        fields = decode_roles(roles, table, number)
        if roles.arm:
            fields["arm"] = self._arms(table, roles.arm)
        if self.last_slots is not None:
            fields["last_slot"] = self.last_slots[as_integers(number)]
        if roles.position:
            fields["position"] = labels(*_cells(table, roles.position))
        return fields

    def _arms(self, table: Table, column: str) -> np.ndarray:
        names = list(self.inputs.loggers)
        arm = table.map(column, Vocabulary(pa.array(names)).find)
        what = f"an arm with no stated policy (`logging` has {some(names)})"
        table.refuse(arm < 0, [column], what)
        return arm.astype(np.int8)

    def _find_rows(self, batch: RawRows) -> None:
        """Store each round's pool, stock period, and row and best items of each policy."""
        inputs, table, keys = self.inputs, batch.table, batch.keys
        if inputs.pools and not self.only_trains:
            keys[POOL] = inputs.pools.find(table, as_integers(batch.number), batch.time)
        if inputs.items.stock and batch.time is not None:
            keys[PERIOD] = inputs.items.stock.period(batch.time)
        if inputs.replayed and inputs.replayed_rows is not None:
            keys[inputs.replayed.token] = inputs.replayed_rows[as_integers(batch.number)]
        if inputs.predicted and not self.only_trains:
            keys[PREDICTED] = inputs.predicted.find(table, as_integers(batch.number), batch.time)
        for policy_table in self._policies:
            self._find_policy_rows(batch, policy_table)

    def _find_policy_rows(self, batch: RawRows, policy_table: PolicyTable) -> None:
        inputs, table, keys = self.inputs, batch.table, batch.keys
        policy = policy_table.policy
        is_arm = inputs.roles.arm and any(policy_table is arm for arm in inputs.loggers.values())
        remedy = "to pool arms, each must serve all users" if is_arm else ""
        keys[policy.token] = row = policy_table.checked(table, keys[policy.token], remedy)
        if self.only_trains:
            return
        if policy.first_slot is not None:
            keys[policy.token] = row + self._slots(table, policy_table, row // policy.n_slots)
        if policy_table.history:
            keys[policy.filters.token] = policy_table.history.past(table, batch.time)
        if isinstance(policy, Served):
            fallbacks = zip(policy.rankers[1:], policy_table.fallbacks or (), strict=True)
            for ranker, ranker_keys in fallbacks:
                key = ranker_keys.find(table, batch.time)
                keys[ranker.token] = np.where(key < 0, len(ranker_keys), key)
            keys.update(list(policy.ranked(keys[policy.token], keys)))

    def _slots(self, table: Table, policy_table: PolicyTable, key: np.ndarray) -> np.ndarray:
        """Return each round's slot as a place in the policy's list, counting from 0."""
        policy = policy_table.policy
        position = self.inputs.roles.position or ""
        slot = table.numbers(position).astype(np.int64) - (policy.first_slot or 0)
        if policy.lists is not None and not isinstance(policy, Served):
            what = f"a slot beyond the end of its list in {policy.name} (`fallback` can fill it)"
            is_beyond = slot >= policy.lists.starts[key + 1] - policy.lists.starts[key]
            table.refuse(is_beyond, [*policy_table.keys.names, position], what)
        return slot

    def _facets(self, batch: RawRows) -> dict[Hashable, np.ndarray]:
        """Return each round's slot and key, by which the audit groups rounds to locate a fault."""
        facets: dict[Hashable, np.ndarray] = {}
        roles, control = self.inputs.roles, self.inputs.control
        if roles.position is not None:
            slot = batch.table.numbers(roles.position)
            facets["facet", "slot"] = np.where(np.abs(slot) < 2**31, slot, -1).astype(np.int32)
        if control is not None and control.keys.names and not roles.arm:
            key = batch.keys[control.policy.token] // control.policy.n_slots
            versions = control.keys.versions
            unversioned = versions.keys if versions else np.arange(len(control.keys))
            facets["facet", "key"] = np.append(unversioned, -1).astype(np.int32)[key]
        return facets


def context_of(
    inputs: Inputs, table: Table, keys: Mapping[Hashable, np.ndarray]
) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
    """Return the `context` and the `words` of a `Log`, from the table's rows."""
    context = np.empty((table.n_rows, len(inputs.context_names)))
    words = {}
    j = 0
    for name, length in inputs.context.items():
        if length:
            context[:, j : j + length] = vectors_in(table, name, length)
        else:
            numbers, words[j] = _cells(table, name)
            context[:, j] = numbers
            if _reaches(numbers, MAX_MAGNITUDE):
                table.refuse(np.abs(numbers) > MAX_MAGNITUDE, [name], TOO_LARGE)
        j += length or 1
    for policy_table, vectors in inputs.factors:
        policy = policy_table.policy
        context[:, j : j + vectors.shape[1]] = vectors[keys[policy.token] // policy.n_slots]
        j += vectors.shape[1]
    return context if j else None, words


def _cells(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column as numbers, with NaN for a word; and as hashes of its words.

    An integer that is too long for a float gets both.
    """
    if table.is_label(name):
        return np.full(table.n_rows, np.nan), hashed(as_text(table.column(name))).view(np.int64)
    numbers, words = table.numbers_and_words(name)
    if _reaches(numbers, EXACT_INTEGERS):
        words = pc.if_else(np.abs(numbers) >= EXACT_INTEGERS, as_id(table.column(name)), words)
    return numbers, hashed(words).view(np.int64)


def _reaches(numbers: np.ndarray, size: float) -> bool:
    """Whether any of the numbers is at least `size` in magnitude. NaN is ignored."""
    return bool(np.fmax.reduce(numbers) >= size or np.fmin.reduce(numbers) <= -size)
