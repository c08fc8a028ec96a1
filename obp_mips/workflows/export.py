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
    """For one round of each kind: its number, and each item's probability."""
    kinds = [
        *(key for key in log.keys.values() if key.ndim == 1),
        *(column for column in (log.position, log.request) if column is not None),
    ]
    log = log.take(
        representatives(*combine([0 * log.action, *(pd.factorize(column)[0] for column in kinds)]))
    )
    probs = policy.at(log, "policy").listing()
    assert probs is not None
    probs = probs.tocoo()
    return [
        pd.DataFrame(
            {
                "number": np.asarray(log.number)[probs.row],
                "item": probs.col,
                "probability": probs.data,
            }
        )
    ]


@dataclass(frozen=True)
class Export:
    rounds: Rounds

    def _keys(self, name: str) -> list[str]:
        """The log's columns that settle what is shown."""
        inputs, roles, pools = (
            self.rounds.inputs,
            self.rounds.inputs.roles,
            self.rounds.inputs.pools,
        )
        policies = [*inputs.loggers.values(), inputs.targets[name]]
        names = [column for policy in policies for column in policy.columns]
        names += pools.keys.names if pools else ()
        varies = bool(pools and (pools.of_round is not None or pools.keys.versions))
        varies |= (
            bool(inputs.items.stock) or not inputs.loggers or any(p.needs_time for p in policies)
        )
        if varies and roles.request:
            names += [*(roles.user or ()), roles.request]
        elif varies and inputs.span and inputs.log.clock:
            names += [*(roles.user or ()), inputs.log.clock.column]
        return list(
            {normal(n): n for n in names if normal(n) != normal(roles.position or "")}.values()
        )

    def table_of(self, name: str, policy: Policy) -> pd.DataFrame:
        inputs, roles, keys = self.rounds.inputs, self.rounds.inputs.roles, self._keys(name)
        shown = pd.concat(self.rounds.scan(partial(_shown, policy)), ignore_index=True)
        if roles.count is not None:
            shown["number"] = [self.rounds.row(number) for number in shown["number"]]
        columns = [*keys, *filter(None, [roles.position])]
        rows, cells = np.unique(shown["number"]), self._cells
        frame = (
            cells(columns, rows)
            .assign(number=rows)
            .merge(shown.drop_duplicates(["number", "item"]))
        )
        first = (
            frame.groupby(columns, dropna=False)["number"].transform("min") if columns else rows[0]
        )
        if len(others := frame[frame["number"] != first]):
            same = others.merge(frame[frame["number"] == first], on=[*columns, "item"], how="left")
            if not np.allclose(same["probability_x"], same["probability_y"]):
                raise ValueError(
                    f"The safe form of {name} differs between rounds that no column tells apart. "
                    "Name a column of requests as `request`"
                )
        frame = frame[frame["number"] == first].reset_index(drop=True)
        frame[roles.action] = inputs.items.labels.take(frame["item"].to_numpy()).to_pandas()
        if roles.has_lists and roles.position and np.allclose(frame["probability"], 1):
            slot = pd.to_numeric(frame[roles.position])
            frame = frame.assign(rank=slot - slot.min() + 1).sort_values(
                [*keys, "rank"], ignore_index=True
            )
            if not frame.duplicated([*keys, "item"]).any():
                return frame[[*keys, roles.action, "rank"]]
        return frame[[*columns, roles.action, "probability"]]

    def _cells(self, columns: list[str], rows: np.ndarray) -> pd.DataFrame:
        """Of these ascending rows of the log."""
        table = self.rounds.inputs.log.table
        table = table.filter(np.isin(np.arange(table.n_rows), rows))
        return pa.table({name: table.column(name) for name in columns}).to_pandas()
