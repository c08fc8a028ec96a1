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
    """Return a column as categories if it has from 2 to `most` values, and otherwise None.

    A column that is named for kinds of event has no upper limit.
    """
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
    """Put each column with few values on the first screen, as a warning if it seems to do harm."""
    table = source.table
    for name in source.other_columns():
        if is_among(name, source.filters):
            continue
        kind = few_values(table, name, MAX_UNITS if source.value else MAX_KINDS)
        if kind is None:
            continue
        shares = kind.value_counts(normalize=True)
        contents = f"Column {name!r} of {table.name} has {some(list(shares.index))}"
        is_few = len(shares) <= MAX_KINDS
        is_named = KIND.fullmatch(normal(name)) and not source.filters
        has_kinds = is_named and len(shares.drop("(empty)", errors="ignore")) > 1
        if has_kinds or (is_few and _are_steps(kind, round_, time)):
            text = (
                f"{contents}, and all these kinds were counted as rewards. Say which kinds are "
                "(--events-where)."
            )
            doubt = "every kind of event was counted as a reward"
            remedy = "Say which kinds of event are rewards (--events-where)."
            table.ledger.alerts.append(Alert("mixed_events", text, doubt, remedy))
        elif source.value and _are_units(source, name, kind, value):
            text = (
                f"{contents}, and {source.value!r} differs tenfold between them. If they are "
                "currencies or other units, convert them to one."
            )
            doubt = "amounts in several units were summed"
            remedy = "Convert them to one unit."
            table.ledger.alerts.append(Alert("mixed_events", text, doubt, remedy))
        elif is_few:
            listed = ", ".join(f"{label!r:.40} ({share:.0%})" for label, share in shares.items())
            table.ledger.remarks.append(f"{table.name}: events of every {name!r} count: {listed}.")


def _are_steps(kind: pd.Series, round_: np.ndarray, time: np.ndarray | None) -> bool:
    """Whether the kinds are steps of a funnel, so that many rounds have events of several.

    One round often has a view and then a click, but seldom events from two devices. The lines of
    one order, which have one `time`, are no steps.
    """
    pairs = pd.DataFrame({"round": round_, "kind": kind.cat.codes})[round_ >= 0]
    if time is not None:
        pairs = pairs[~pairs[["round"]].assign(time=time[round_ >= 0]).duplicated()]
    pairs = pairs.drop_duplicates()
    n_shared = pairs["round"].duplicated().sum()
    n_rounds = pairs["kind"].value_counts()
    return bool(n_shared >= 20 and n_shared > (n_rounds.sum() - n_rounds.max()) / 4)


def _are_units(source: EventTable, name: str, kind: pd.Series, value: np.ndarray) -> bool:
    """Whether the same items cost ten times as much under some kinds as under the commonest.

    A column of numbers is taken for a quantity, which would explain that.
    """
    if source.item is None or np.isfinite(source.table.head(100).numbers(name)).mean() > 0.5:
        return False
    item = source.table.map(source.item, id_hashes)
    size = np.log10(np.abs(value), where=value != 0, out=np.full(len(value), np.nan))
    frame = pd.DataFrame({"item": item, "kind": kind.cat.codes, "size": size})
    sizes = frame.groupby(["item", "kind"])["size"].median().unstack()
    gaps = sizes.sub(sizes[frame["kind"].mode()[0]], axis=0)
    return bool((gaps.loc[:, gaps.count() >= 3].median().abs() >= 1).any())
