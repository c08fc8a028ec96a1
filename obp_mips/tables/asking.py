"""What each policy is asked in a chunk's rounds, and whether it could have served them.

A round is *odd* if it cannot have been made as stated. That is an error, until `workflows/audit.py`
has found that such rounds are few, and set a `Sieve`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..checks import MIN_PROBABILITY, PROPENSITY_TOLERANCE
from ..log import Log
from ..log.times import DAY
from ..numerics.sampling import as_integers
from ..policies.stock import Stock
from .arms import ArmTable
from .faults import Faults
from .keys import NO_VERSION
from .numbers import as_numbers
from .policy import TablePolicy
from .pools import Pools
from .read.part import Chunk
from .replay import Replayed
from .roles import Roles
from .served import ERA, POOL, ServedPolicy
from .span import Omitted

IMPOSSIBLE, MISMATCHED = 1, 2  # The kinds of odd round.


@dataclass
class Rounds:
    """The rows of a chunk that are still in, with what is known of them so far."""

    chunk: Chunk
    number: range | np.ndarray
    count: np.ndarray | None = None
    time: np.ndarray | None = None
    keys: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def keep(self, kept: np.ndarray) -> bool:
        """Whether any are left."""
        if not kept.all():
            self.chunk, self.number = self.chunk.filter(kept), as_integers(self.number)[kept]
            self.time = None if self.time is None else self.time[kept]
            self.count = None if self.count is None else self.count[kept]
            self.keys = {token: key[kept] for token, key in self.keys.items()}
        return len(self.number) > 0


@dataclass(frozen=True)
class Sieve:
    """Leaves out `places`: each a facet, its values, and words that complete "3 rounds ...".

    With `marks`, odd rounds are kept, and a log's `keys` has "odd" and ("facet", name).
    """

    places: tuple[tuple[str, np.ndarray, str], ...] = ()
    drops_odd: bool = False
    marks: bool = False


@dataclass(frozen=True)
class Asking:
    """With `arms`, `logging` is the control. After a pass with no fault, the log `is_checked`."""

    roles: Roles
    logging: TablePolicy | None
    targets: Mapping[str, TablePolicy]
    pools: Pools | None = None
    stock: Stock | None = None
    replayed: Replayed | None = None
    arms: ArmTable | None = None
    sieve: Sieve = Sieve()
    is_checked: bool = False

    @property
    def policies(self) -> list[TablePolicy]:
        return [*self.loggers, *self.targets.values()]

    @property
    def loggers(self) -> list[TablePolicy]:
        return [*(self.arms.policies.values() if self.arms else filter(None, [self.logging]))]

    @property
    def columns(self) -> list[str]:
        return [
            *(n for p in self.policies for n in p.columns),
            *(self.pools.keys.names if self.pools else ()),
        ]

    def find_keys(self, rounds: Rounds, omitted: Omitted, only_teaches: bool) -> bool:
        """A round for which some policy has no version yet is left out for them all."""
        chunk, keys, kept = rounds.chunk, rounds.keys, np.ones(len(rounds.chunk), bool)
        for policy in self.policies:
            keys[policy.token] = key = policy.find(chunk, rounds.time)
            for tier in policy.tiers[1:] if isinstance(policy, ServedPolicy) else ():
                own = tier.scores.find(chunk, rounds.time)
                keys[tier.scores.token] = np.where(own < 0, len(tier.scores.keys), own)
            if policy.keys.versions is not None or only_teaches:
                why = f"have a key with no version in {policy.name} at their time"
                omitted.drop(
                    kept, key < 0 if only_teaches else key == NO_VERSION, why, rounds.count
                )
        if pools := self.pools:
            if pools.of_round is None:
                own = pools.keys.find(chunk.columns, len(chunk), rounds.time)
            else:
                own = pools.of_round[as_integers(rounds.number)]
            keys[POOL] = np.where(own < 0, len(pools.sets) - 1, own)
        if self.stock is not None and rounds.time is not None:
            keys[ERA] = self.stock.era(rounds.time)
        if self.replayed is not None:
            keys[self.replayed.token] = self.replayed.of_round[as_integers(rounds.number)]
        facets = self._facets(rounds) if self.sieve.places or self.sieve.marks else {}
        for facet, values, why in self.sieve.places:
            omitted.drop(kept, np.isin(facets[facet], values), why, rounds.count)
        keys |= {("facet", name): values for name, values in facets.items() if self.sieve.marks}
        return rounds.keep(kept)

    def _facets(self, rounds: Rounds) -> dict[str, np.ndarray]:
        """The ways in which rounds are grouped, to say where the odd ones are."""
        facets, chunk, logging = {}, rounds.chunk, self.logging
        if (position := self.roles.position) is not None:
            slot = as_numbers(chunk.columns[position], chunk.decimal)
            facets["slot"] = np.where(np.abs(slot) < 2**31, slot, -1).astype(np.int64)
        if rounds.time is not None:
            facets["day"] = rounds.time // DAY
        if self.pools:
            facets["pool"] = rounds.keys[POOL]
        if logging is not None and logging.keys.names and self.arms is None:
            facets["key"] = logging.keys.without_versions.find(chunk.columns, len(chunk))
        return facets

    def ask(self, rounds: Rounds, faults: Faults, only_teaches: bool) -> None:
        """Turn each policy's key into its row, and add what it passes over."""
        for policy in self.policies:
            key = rounds.keys.pop(policy.token)
            row = self.row(policy, rounds.chunk, key, faults, only_teaches)
            if policy.n_keys > 1 or policy.keys.names or policy.first_slot is not None:
                rounds.keys[policy.token] = row
            if isinstance(policy, ServedPolicy) and policy.history and not only_teaches:
                rounds.keys[policy.token, "past"] = policy.history.past(rounds.chunk, rounds.time)

    def row(
        self, policy: TablePolicy, chunk: Chunk, key: np.ndarray, faults: Faults, any_slot: bool
    ) -> np.ndarray:
        """The row of the policy that applies in each round, or a negative number."""
        lacking = "policy" if policy.lists is None else "vector" if policy.towers else "list"
        is_arm = self.arms is not None and any(policy is one for one in self.loggers)
        remedy = (
            "to pool arms, each must serve all users" if is_arm else "`fallback` can serve them"
        )
        what = f"no {lacking} in {policy.name} ({remedy})"
        faults.note(chunk, key < 0, policy.keys.names, what)
        position = self.roles.position
        if any_slot or policy.first_slot is None or position is None:
            return key * policy.n_slots
        slot = np.nan_to_num(as_numbers(chunk.columns[position], chunk.decimal)).astype(np.int64)
        slot -= policy.first_slot
        if policy.lists is not None and not isinstance(policy, ServedPolicy):
            beyond = (key >= 0) & (slot >= policy.lists.starts[key + 1] - policy.lists.starts[key])
            what = f"a slot beyond the end of its list in {policy.name} (`fallback` can fill it)"
            faults.note(chunk, beyond, [*policy.keys.names, position], what)
        return key.astype(np.int64) * policy.n_slots + slot

    def odd(
        self,
        rounds: Rounds,
        log: Log,
        faults: Faults,
        oddities: Faults,
    ) -> np.ndarray:
        """Each round's kind, or 0. `oddities` describes them, and `faults` other errors."""
        action, pscore, chunk, keys = log.action, log.pscore, rounds.chunk, rounds.keys
        kind = np.zeros(len(log), np.int8)
        item, slot = self.roles.action, [*filter(None, [self.roles.position])]

        def note(
            is_odd: np.ndarray, columns: Sequence[str], what: str, own: int = IMPOSSIBLE
        ) -> None:
            oddities.note(chunk, is_odd := is_odd & (kind == 0), columns, what)
            kind[is_odd] = own

        def row_of(policy: TablePolicy) -> np.ndarray:
            return keys.get(policy.token, np.zeros(len(action), np.int32))

        if pools := self.pools:
            sets, names = pools.sets.take(keys[POOL]), list(pools.keys.names)
            where = f" in {pools.name}" * (pools.name != "pool")
            note(sets.counts == 0, names or [item], f"no pool{where}")
            if all(isinstance(p, ServedPolicy) and p.pools is not None for p in self.loggers):
                what = f"an item that is not in its pool{where}"
                note(~sets.holds(action[:, None])[:, 0], [*names, item], what)
        if self.stock is not None:
            what = "an item that was not available at that time, by the item table"
            note(~self.stock.has(action, keys[ERA]), [item], what)
        for policy in (p for p in self.policies if isinstance(p, ServedPolicy)):
            is_bare, is_short = policy.runs_out(row_of(policy), keys)
            names = [*(policy.columns or (pools.keys.names if pools else ())), *slot] or [item]
            what = (
                f"too few items left in {policy.name} that can be shown (pass longer lists, or a "
                "`fallback` that serves them)"
            )
            faults.note(
                chunk, (is_short | (is_bare & (policy.pools is None))) & (kind == 0), names, what
            )
            note(is_bare & (policy.pools is not None), names, "a pool too small to fill that slot")
        is_lenient = self.sieve.marks or self.sieve.drops_odd
        for arm, logging in enumerate(self.loggers):
            if faults or not (logging.has_zeros or is_lenient):
                continue
            rows, stated = (
                np.flatnonzero((kind == 0) & (log.arm is None or log.arm == arm)),
                np.full(len(log), np.nan),
            )
            stated[rows] = logging.chances(row_of(logging)[rows], action[:, None], keys, rows)[:, 0]
            named = "the logging policy" + f" {logging.name}" * (logging.name != "logging")
            what = f"an item that {named} never shows there"
            hint = (
                " (does it lack a `top_k`, an `epsilon`, some `explore_slots`, a `pool` or stock?)"
            )
            what += hint * (logging.lists is not None)
            what += " (did it not `skip` that item?)" * ((logging.token, "past") in keys)
            note(
                stated < MIN_PROBABILITY,
                [*logging.keys.names, *slot[: logging.n_slots - 1], item],
                what,
            )
            if is_lenient and pscore is not None and self.roles.propensity:
                differs = np.abs(pscore - stated) > PROPENSITY_TOLERANCE * stated
                what = f"a propensity that is not that of {named}"
                note(differs, [item, self.roles.propensity], what, MISMATCHED)
        return kind
