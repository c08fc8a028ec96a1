"""A candidate's safe form, written out as a table that `Ranked` reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from ..log import Log
from ..numerics.categories import combine, representatives
from ..policies import Policy
from ..prepare.rounds import Rounds
from ..read.header import normal


def _shown(policy: Policy, log: Log) -> list[pd.DataFrame]:
    """List each item's probability, in one round of each combination of keys, slot and request."""
    columns = [key for key in log.keys.values() if key.ndim == 1]
    columns += [column for column in (log.position, log.request) if column is not None]
    codes = [np.zeros_like(log.action), *(pd.factorize(column)[0] for column in columns)]
    log = log.take(representatives(*combine(codes)))
    listing = policy.at(log, "policy").listing()
    assert listing is not None
    cells = listing.tocoo()
    number = np.asarray(log.number)[cells.row]
    return [pd.DataFrame({"number": number, "item": cells.col, "probability": cells.data})]


@dataclass(frozen=True)
class Export:
    rounds: Rounds

    def _keys(self, name: str) -> list[str]:
        """Return the log's columns that settle what this candidate's safe form shows."""
        inputs = self.rounds.inputs
        roles, pools = inputs.roles, inputs.pools
        policies = [*inputs.loggers.values(), inputs.targets[name]]
        names = [column for policy in policies for column in policy.columns]
        names += pools.keys.names if pools else ()
        varies_by_request = (
            (pools and (pools.of_round is not None or pools.keys.versions))
            or inputs.items.stock
            or not inputs.loggers
            or any(policy.needs_time for policy in policies)
        )
        if varies_by_request and roles.request:
            names += [*(roles.user or ()), roles.request]
        elif varies_by_request and inputs.span and inputs.log.clock:
            names += [*(roles.user or ()), inputs.log.clock.column]
        distinct = {normal(column): column for column in names}
        distinct.pop(normal(roles.position or ""), None)
        return list(distinct.values())

    def table_of(self, name: str, policy: Policy) -> pd.DataFrame:
        """Return the policy's ranks for each key or, if it is random, its probabilities."""
        roles, keys = self.rounds.inputs.roles, self._keys(name)
        columns = [*keys, roles.position] if roles.position else keys
        frame = self._choices(name, policy, columns)
        labels = self.rounds.inputs.items.labels
        frame[roles.action] = labels.take(frame["item"].to_numpy()).to_pandas()
        if roles.has_lists and roles.position and np.allclose(frame["probability"], 1):
            slot = pd.to_numeric(frame[roles.position])
            frame = frame.assign(rank=slot - slot.min() + 1)
            frame = frame.sort_values([*keys, "rank"], ignore_index=True)
            if not frame.duplicated([*keys, "item"]).any():
                return frame[[*keys, roles.action, "rank"]]
        return frame[[*columns, roles.action, "probability"]]

    def _choices(self, name: str, policy: Policy, columns: list[str]) -> pd.DataFrame:
        """Return each item's probability, in the first round with each value of the `columns`."""
        shown = pd.concat(self.rounds.scan(partial(_shown, policy)), ignore_index=True)
        if self.rounds.inputs.roles.count is not None:
            shown["number"] = [self.rounds.row(number) for number in shown["number"]]
        rows = np.unique(shown["number"])
        frame = self._cells(columns, rows).assign(number=rows)
        frame = frame.merge(shown.drop_duplicates(["number", "item"]))
        first = rows[0]
        if columns:
            first = frame.groupby(columns, dropna=False)["number"].transform("min")
        is_first = frame["number"] == first
        if not is_first.all():
            pairs = frame[~is_first].merge(frame[is_first], on=[*columns, "item"], how="left")
            if not np.allclose(pairs["probability_x"], pairs["probability_y"]):
                raise ValueError(
                    f"The safe form of {name} differs between rounds that no column tells apart. "
                    "Name a column of requests as `request`"
                )
        return frame[is_first].reset_index(drop=True)

    def _cells(self, columns: list[str], rows: np.ndarray) -> pd.DataFrame:
        """Read some columns of the log as they were written. The `rows` must ascend."""
        table = self.rounds.inputs.log.table
        table = table.filter(np.isin(np.arange(table.n_rows), rows))
        return pa.table({name: table.column(name) for name in columns}).to_pandas()
