"""Columns of an event table that have a few values: kinds of event, or currencies, were summed."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..alerts import Alert
from ..checks import some
from ..tables.header import normal
from ..tables.labels import as_text, id_hashes
from ..tables.table import Table
from .event_columns import EventTable
from .log import is_among

MAX_KINDS = 12
PROBED_ROWS = 2**17
KIND = re.compile(r"(event|action|interaction)(type|kind|name)?")


def few_values(table: Table, name: str) -> pd.Series | None:
    """Each row's value, if the column has from 2 to `MAX_KINDS` or is named for kinds of event."""
    if table.head(1).column(name).type.num_fields:
        return None
    most = np.inf if KIND.fullmatch(normal(name)) else min(MAX_KINDS, table.n_rows / 2)
    if len(pd.unique(table.head(PROBED_ROWS).map(name, id_hashes))) > most:
        return None
    coded = as_text(table.column(name)).fill_null("(empty)").dictionary_encode()
    return coded.to_pandas() if 1 < len(coded.dictionary) <= most else None


def show_kinds(source: EventTable, round_: np.ndarray, value: np.ndarray) -> None:
    """Every such column goes on the first screen. One that shows a sign of harm is a warning."""
    table = source.table
    for name in (name for name in source.other_columns() if not is_among(name, source.filters)):
        if (kind := few_values(table, name)) is None:
            continue
        shares = kind.value_counts(normalize=True)
        is_named = bool(KIND.fullmatch(normal(name))) and not source.filters
        if (is_named and len(shares.drop("(empty)", errors="ignore")) > 1) or _are_steps(
            kind, round_
        ):
            text = (
                f"Column {name!r} of {table.name} has {some(list(shares.index))}, and all these "
                "kinds were counted as rewards. Say which kinds are (--events-where)."
            )
            alert = Alert("mixed_events", text, "every kind of event was counted as a reward")
            table.ledger.alerts.append(alert)
        elif source.value and _are_units(source, name, kind, value):
            text = (
                f"Column {name!r} of {table.name} has {some(list(shares.index))}, and "
                f"{source.value!r} differs tenfold between them. If they are currencies or other "
                "units, convert them to one."
            )
            table.ledger.alerts.append(
                Alert("mixed_events", text, "amounts in several units were summed")
            )
        else:
            listed = ", ".join(f"{label!r:.40} ({share:.0%})" for label, share in shares.items())
            table.ledger.remarks.append(f"{table.name}: events of every {name!r} count: {listed}.")


def _are_steps(kind: pd.Series, round_: np.ndarray) -> bool:
    """One round often has a view and then a click, but seldom events from two devices."""
    pairs = pd.DataFrame({"round": round_, "kind": kind.cat.codes})[round_ >= 0].drop_duplicates()
    n_shared, n_rounds = pairs["round"].duplicated().sum(), pairs["kind"].value_counts()
    return bool(n_shared >= 20 and n_shared > (n_rounds.sum() - n_rounds.max()) / 4)


def _are_units(source: EventTable, name: str, kind: pd.Series, value: np.ndarray) -> bool:
    """Whether one item costs ten times as much under some values. A quantity explains itself."""
    if source.item is None or np.isfinite(source.table.head(100).numbers(name)).any():
        return False
    frame = pd.DataFrame({"item": source.table.map(source.item, id_hashes), "kind": kind.cat.codes})
    frame = frame.assign(
        size=np.log10(np.abs(value), where=value != 0, out=np.full(len(value), np.nan))
    )
    sizes = frame.groupby(["item", "kind"])["size"].median().unstack()
    gaps = sizes.sub(sizes[frame["kind"].mode()[0]], axis=0)
    return bool((gaps.loc[:, gaps.count() >= 3].median().abs() >= 1).any())
