"""Columns of an event table that have a few values: kinds of event, or currencies, were summed."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ...alerts import Alert
from ...read.header import normal
from ...read.labels import as_text, id_hashes
from ...read.table import Table
from ...validation import some
from ..log.table import is_among
from .columns import EventTable

MAX_KINDS = 12  # Of a column that the first screen shows.
MAX_UNITS = 200
PROBED_ROWS = 2**17
KIND = re.compile(r"(event|action|interaction)(type|kind|name)?")


def few_values(table: Table, name: str, most: float = MAX_KINDS) -> pd.Series | None:
    """Each row's value, if the column has from 2 to `most`, or is named for kinds of event."""
    if table.head(1).column(name).type.num_fields:
        return None
    most = np.inf if KIND.fullmatch(normal(name)) else min(most, table.n_rows / 2)
    if len(pd.unique(table.head(PROBED_ROWS).map(name, id_hashes))) > most:
        return None
    coded = as_text(table.column(name)).fill_null("(empty)").dictionary_encode()
    return coded.to_pandas() if 1 < len(coded.dictionary) <= most else None


def show_kinds(
    source: EventTable, round_: np.ndarray, time: np.ndarray | None, value: np.ndarray
) -> None:
    """Every such column goes on the first screen. One that shows a sign of harm is a warning."""
    table = source.table
    for name in (name for name in source.other_columns() if not is_among(name, source.filters)):
        if (kind := few_values(table, name, MAX_UNITS if source.value else MAX_KINDS)) is None:
            continue
        shares = kind.value_counts(normalize=True)
        found, is_few = f"Column {name!r} of {table.name} has", len(shares) <= MAX_KINDS
        is_named = KIND.fullmatch(normal(name)) and not source.filters
        has_kinds = is_named and len(shares.drop("(empty)", errors="ignore")) > 1
        if has_kinds or (is_few and _are_steps(kind, round_, time)):
            text = (
                f"{found} {some(list(shares.index))}, and all these kinds were counted as rewards. "
                "Say which kinds are (--events-where)."
            )
            doubt = "every kind of event was counted as a reward"
            remedy = "Say which kinds of event are rewards (--events-where)."
            table.ledger.alerts.append(Alert("mixed_events", text, doubt, remedy))
        elif source.value and _are_units(source, name, kind, value):
            text = (
                f"{found} {some(list(shares.index))}, and {source.value!r} differs tenfold between "
                "them. If they are currencies or other units, convert them to one."
            )
            doubt, remedy = "amounts in several units were summed", "Convert them to one unit."
            table.ledger.alerts.append(Alert("mixed_events", text, doubt, remedy))
        elif is_few:
            listed = ", ".join(f"{label!r:.40} ({share:.0%})" for label, share in shares.items())
            table.ledger.remarks.append(f"{table.name}: events of every {name!r} count: {listed}.")


def _are_steps(kind: pd.Series, round_: np.ndarray, time: np.ndarray | None) -> bool:
    """One round often has a view and then a click, but seldom events from two devices.

    The lines of one order, which have one `time`, are no steps.
    """
    pairs = pd.DataFrame({"round": round_, "kind": kind.cat.codes})[round_ >= 0]
    if time is not None:
        pairs = pairs[~pairs[["round"]].assign(time=time[round_ >= 0]).duplicated()]
    pairs = pairs.drop_duplicates()
    n_shared, n_rounds = pairs["round"].duplicated().sum(), pairs["kind"].value_counts()
    return bool(n_shared >= 20 and n_shared > (n_rounds.sum() - n_rounds.max()) / 4)


def _are_units(source: EventTable, name: str, kind: pd.Series, value: np.ndarray) -> bool:
    """Whether one item costs ten times as much under some values. A quantity explains itself."""
    if source.item is None or np.isfinite(source.table.head(100).numbers(name)).mean() > 0.5:
        return False
    frame = pd.DataFrame({"item": source.table.map(source.item, id_hashes), "kind": kind.cat.codes})
    frame = frame.assign(
        size=np.log10(np.abs(value), where=value != 0, out=np.full(len(value), np.nan))
    )
    sizes = frame.groupby(["item", "kind"])["size"].median().unstack()
    gaps = sizes.sub(sizes[frame["kind"].mode()[0]], axis=0)
    return bool((gaps.loc[:, gaps.count() >= 3].median().abs() >= 1).any())
