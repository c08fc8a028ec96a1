"""A candidate's safe form, written out as a table that `Ranked` reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from ..estimation.source import Source
from ..log import Log
from ..numerics.categories import combine, representatives
from ..policies import Policy
from ..tables.labels import joined
from ..tables.layout import Layout
from ..tables.log_view import LogView
from ..tables.read.header import normal
from ..tables.read.table import Table
from ..tables.served import ServedPolicy


def _shown(policy: Policy, log: Log) -> list[pd.DataFrame]:
    """For one round of each kind: its number, and each item's probability."""
    kinds = [*log.keys.values(), *(own for own in (log.position, log.request) if own is not None)]
    log = log.take(
        representatives(*combine([0 * log.action, *(pd.factorize(own)[0] for own in kinds)]))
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
    source: Source
    table: Table
    layout: Layout

    def _keys(self, name: str) -> list[str]:
        """The log's columns that settle what is shown."""
        layout, asking, roles = self.layout, self.layout.asking, self.layout.roles
        policies = [*asking.loggers, layout.targets[name]]
        names = [column for policy in policies for column in policy.columns]
        names += asking.pools.keys.names if asking.pools else ()
        varies = bool(
            asking.pools and (asking.pools.of_round is not None or asking.pools.keys.versions)
        )
        varies |= not asking.loggers or any(
            p.needs_time or (isinstance(p, ServedPolicy) and p.stock) for p in policies
        )
        if varies and roles.request:
            names += [*(roles.user or ()), roles.request]
        elif varies and layout.span:
            names += [*(roles.user or ()), layout.span.clock.column]
        return list(
            {normal(n): n for n in names if normal(n) != normal(roles.position or "")}.values()
        )

    def table_of(self, name: str, policy: Policy) -> pd.DataFrame:
        layout, roles, keys = self.layout, self.layout.roles, self._keys(name)
        shown = pd.concat(self.source.scan(partial(_shown, policy)), ignore_index=True)
        if layout.counts is not None:
            shown["number"] = [layout.counts.row(number) for number in shown["number"]]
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
        frame[roles.action] = layout.items.labels.take(frame["item"].to_numpy()).to_pandas()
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
        log, first, parts = LogView(self.table, self.layout.roles, self.layout.users), 0, []
        for chunk in log.chunks(columns) if columns else ():
            own = rows[(first <= rows) & (rows < first + len(chunk))] - first
            parts.append([chunk.columns[name].take(own) for name in columns])
            first += len(chunk)
        return pa.table(
            {name: joined([own[j] for own in parts]) for j, name in enumerate(columns)}
        ).to_pandas()
