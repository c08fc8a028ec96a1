"""Rounds that cannot have been logged under the stated policy, pools or stock.

They are kept with a mark, and `workflows/audit.py` decides whether they are few enough to drop.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..log import Log
from ..numerics.sampling import as_integers
from ..numerics.threads import slices
from ..policies.base import MAX_LISTED
from ..policies.keyed import PERIOD, POOL, Keys, taken
from ..policies.served import Served
from ..read.table import Table
from ..validation import MIN_PROBABILITY, PROPENSITY_TOLERANCE
from .inputs import Inputs
from .policies.serving import PolicyTable

IMPOSSIBLE, MISMATCHED = 1, 2  # The kinds of anomalous round.


class Fault(NamedTuple):
    """One way in which a round can be anomalous. `what` completes "3 rows have ..."."""

    columns: tuple[str, ...]
    what: str
    kind: int


class AnomalousRounds:
    """Checks one batch of rounds against what the user stated.

    `kinds` runs the checks, and fills `faults` with the numbers of the rounds that fail each. If
    the logging policy had to be evaluated, `stated` keeps its probability of each logged item.
    """

    def __init__(self, inputs: Inputs, table: Table, log: Log) -> None:
        self._inputs, self._table, self._log = inputs, table, log
        self.faults: dict[Fault, np.ndarray] = {}
        self.stated: np.ndarray | None = None
        self._kind = np.zeros(len(log), np.int8)

    def _mark(
        self, is_anomalous: np.ndarray, columns: Sequence[str], what: str, kind: int = IMPOSSIBLE
    ) -> None:
        """Record a fault for the rounds in the mask that have none yet."""
        is_new = is_anomalous & (self._kind == 0)
        if is_new.any():
            self.faults[Fault(tuple(columns), what, kind)] = as_integers(self._log.number)[is_new]
            self._kind[is_new] = kind

    def kinds(self) -> np.ndarray:
        """Return, for each round, `IMPOSSIBLE`, `MISMATCHED` or 0 if it is sound."""
        inputs, keys, action = self._inputs, self._log.keys, self._log.action
        item = inputs.roles.action
        if pools := inputs.pools:
            sets = pools.sets.take(keys[POOL])
            names = list(pools.keys.names)
            where = "" if pools.name == "pool" else f" in {pools.name}"
            self._mark(sets.counts == 0, names or [item], f"no pool{where}")
            if all(p.policy.filters.pools is not None for p in inputs.loggers.values()):
                what = f"an item that is not in its pool{where}"
                self._mark(~sets.holds(action[:, None])[:, 0], [*names, item], what)
        if stock := inputs.items.stock:
            what = "an item that was not available at that time, by the item table"
            self._mark(~stock.has(action, keys[PERIOD]), [item], what)
        for table in inputs.policies:
            if isinstance(table.policy, Served):
                self._check_enough_items(table, table.policy, keys)
        loggers = list(inputs.loggers.values())
        if loggers and (self._log.pscore is not None or any(t.policy.has_zeros for t in loggers)):
            self.stated = np.ones(len(action))
            for arm, table in enumerate(loggers):
                self._check_logged_items(table, arm, self.stated)
        return self._kind

    def _check_enough_items(self, table: PolicyTable, policy: Served, keys: Keys) -> None:
        """Mark the rounds whose pool is too small, and refuse others where the policy runs out."""
        pools, roles = self._inputs.pools, self._inputs.roles
        row = keys[policy.token]
        blocks = slices(len(row), MAX_LISTED // policy.width)
        masks = [policy.runs_out(row[block], taken(keys, block)) for block in blocks]
        is_bare, is_short = map(np.concatenate, zip(*masks, strict=True))
        names = table.columns or list(pools.keys.names if pools else ())
        if roles.position:
            names = [*names, roles.position]
        names = names or [roles.action]
        if policy.filters.pools is not None:
            self._mark(is_bare, names, "a pool too small to fill that slot")
        what = (
            f"too few items left in {table.name} that can be shown (pass longer lists, or a "
            "`fallback` that serves them)"
        )
        self._table.refuse((is_short | is_bare) & (self._kind == 0), names, what)

    def _check_logged_items(self, table: PolicyTable, arm: int, stated: np.ndarray) -> None:
        """Fill in `stated` for the arm's rounds, and mark those that contradict it."""
        log, policy, roles = self._log, table.policy, self._inputs.roles
        is_checked = (self._kind == 0) & (log.arm is None or log.arm == arm)
        rows = np.flatnonzero(is_checked)
        row = log.keys[policy.token][rows]
        stated[rows] = policy.chances(row, log.action[:, None], log.keys, rows)[:, 0]
        logger = "the logging policy"
        if table.name != "logging":
            logger += f" {table.name}"
        what = f"an item that {logger} never shows there"
        if policy.lists is not None:
            options = "a `top_k`, an `epsilon`, some `explore_slots`, a `pool` or stock"
            what += f" (does it lack {options}?)"
        if table.history is not None:
            what += " (did it not `skip` that item?)"
        slot = [roles.position] if roles.position and policy.n_slots > 1 else []
        self._mark(stated < MIN_PROBABILITY, [*table.keys.names, *slot, roles.action], what)
        if log.pscore is not None and roles.propensity:
            differs = np.abs(log.pscore - stated) > PROPENSITY_TOLERANCE * stated
            what = f"a propensity that is not that of {logger}"
            self._mark(differs & is_checked, [roles.action, roles.propensity], what, MISMATCHED)
